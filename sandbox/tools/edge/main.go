// The simulated Cloudflare edge. Real cloudflared registers with it, takes its rules from it and
// serves its visitors. It asks the simulated API about secrets, DNS records and rules.
package main

import (
	"crypto/tls"
	"flag"
	"log"
	"net/http"
	"time"
)

func main() {
	apiURL := flag.String("api", "", "URL of the simulated API's routes for the edge")
	certFile := flag.String("cert", "", "certificate for h2.cftunnel.com")
	keyFile := flag.String("key", "", "its private key")
	connectors := flag.String("connectors", "", "address on which cloudflared connects")
	visitors := flag.String("visitors", "", "address on which visitors connect, in plain HTTP")
	flag.Parse()

	cert, err := tls.LoadX509KeyPair(*certFile, *keyFile)
	if err != nil {
		log.Fatal(err)
	}
	listener, err := tls.Listen("tcp", *connectors, &tls.Config{Certificates: []tls.Certificate{cert}})
	if err != nil {
		log.Fatal(err)
	}
	e := &edge{api: newAPI(*apiURL), pool: newPool()}
	go func() {
		for {
			socket, err := listener.Accept()
			if err != nil {
				log.Fatal(err)
			}
			go func() { log.Print("a connector left: ", e.serveConnector(socket)) }()
		}
	}()
	server := http.Server{Addr: *visitors, Handler: e, ReadHeaderTimeout: time.Minute}
	log.Fatal(server.ListenAndServe())
}

type edge struct {
	api  *api
	pool *pool
}
