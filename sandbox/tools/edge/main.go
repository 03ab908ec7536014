// The simulated Cloudflare edge. Real cloudflared registers with it, takes its rules from it and
// serves its visitors. It asks the simulated API about secrets, DNS records, rules and Access.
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
	certFile := flag.String("cert", "", "certificate for h2.cftunnel.com and the team's domain")
	keyFile := flag.String("key", "", "its private key")
	connectors := flag.String("connectors", "", "address on which cloudflared connects")
	visitors := flag.String("visitors", "", "address on which visitors connect, in plain HTTP")
	teamDomain := flag.String("team-domain", "", "the Access team's domain")
	teamAddress := flag.String("team", "", "address that the team's domain leads to")
	flag.Parse()

	cert, err := tls.LoadX509KeyPair(*certFile, *keyFile)
	if err != nil {
		log.Fatal(err)
	}
	listener, err := tls.Listen("tcp", *connectors, &tls.Config{Certificates: []tls.Certificate{cert}})
	if err != nil {
		log.Fatal(err)
	}
	team := newTeam(*teamDomain)
	keys := http.Server{Addr: *teamAddress, Handler: team.handler(), ReadHeaderTimeout: time.Minute}
	go func() { log.Fatal(keys.ListenAndServeTLS(*certFile, *keyFile)) }()

	e := &edge{api: newAPI(*apiURL), pool: newPool(), team: team, cache: &cache{}}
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
	api   *api
	pool  *pool
	team  *team
	cache *cache
}
