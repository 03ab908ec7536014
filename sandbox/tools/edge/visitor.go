package main

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"

	"github.com/cloudflare/cloudflared/connection"
)

// Cloudflare's status for a hostname that leads nowhere.
const statusNoOrigin = 530

// ServeHTTP serves a visitor, if DNS, Access, a live tunnel and one of its connectors agree.
func (e *edge) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Method == http.MethodConnect {
		e.enter(w, r)
		return
	}
	ray := fmt.Sprintf("%016x-SIM", rand.Uint64())
	w.Header().Set("Cf-Ray", ray)

	hostname := (&url.URL{Host: r.Host}).Hostname()
	origin, err := e.origin(r, hostname)
	if err != nil {
		http.Error(w, err.Error(), statusNoOrigin)
		return
	}
	if !e.admit(w, r, hostname) || e.cache.serve(w, r, origin.Purges) {
		return
	}
	if origin.Address != "" {
		httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: origin.Address}).ServeHTTP(w, r)
		return
	}
	c := e.pool.take(origin.Tunnel)
	if c == nil {
		http.Error(w, "error code: 1033 (the tunnel has no connector)", statusNoOrigin)
		return
	}
	defer c.requests.Done()

	// Otherwise the first byte of the reply would end the request's body. HTTP/1 always allows it.
	_ = http.NewResponseController(w).EnableFullDuplex()
	proxy := httputil.ReverseProxy{
		Rewrite:        func(r *httputil.ProxyRequest) { rewrite(r, ray) },
		Transport:      c,
		ModifyResponse: func(reply *http.Response) error { return e.cache.keep(r, origin.Purges, reply) },
		FlushInterval:  -1,
	}
	proxy.ServeHTTP(w, r)
}

func (e *edge) origin(r *http.Request, hostname string) (origin, error) {
	if tunnel, ok := entered(r); ok {
		return origin{Tunnel: tunnel}, nil
	}
	return e.api.route(r.Context(), hostname)
}

// rewrite makes the request look as if it had come to Cloudflare, over HTTPS unless it used an entrance.
func rewrite(r *httputil.ProxyRequest, ray string) {
	scheme := "https"
	if _, ok := entered(r.In); ok {
		scheme = "http"
	}
	r.Out.URL.Scheme, r.Out.URL.Host, r.Out.URL.RawQuery = "https", r.In.Host, r.In.URL.RawQuery
	address, _, _ := net.SplitHostPort(r.In.RemoteAddr)
	header := r.Out.Header
	header.Del(connection.InternalUpgradeHeader)
	header.Del(connection.InternalTCPProxySrcHeader)
	header.Set("Cf-Ray", ray)
	header.Set("Cf-Connecting-Ip", address)
	header.Set("Cf-Visitor", fmt.Sprintf(`{"scheme":%q}`, scheme))
	header.Set("X-Forwarded-For", address)
	header.Set("X-Forwarded-Proto", scheme)
}

// RoundTrip sends a visitor's request to cloudflared.
func (c *connector) RoundTrip(request *http.Request) (*http.Response, error) {
	if strings.EqualFold(request.Header.Get("Upgrade"), "websocket") {
		return c.upgrade(request)
	}
	return c.forward(request)
}

// upgrade opens a WebSocket. HTTP/2 has no 101, so the two bodies carry the frames.
func (c *connector) upgrade(request *http.Request) (*http.Response, error) {
	reader, writer := io.Pipe()
	request = request.Clone(request.Context())
	request.Header.Del("Connection")
	request.Header.Del("Upgrade")
	request.Header.Set(connection.InternalUpgradeHeader, connection.WebsocketUpgrade)
	request.Body, request.ContentLength = reader, -1

	reply, err := c.forward(request)
	if err != nil || reply.StatusCode != http.StatusOK || reply.Header.Get("Sec-Websocket-Accept") == "" {
		writer.Close()
		return reply, err
	}
	reply.StatusCode, reply.Status, reply.ContentLength = http.StatusSwitchingProtocols, "", 0
	reply.Proto, reply.ProtoMajor, reply.ProtoMinor = "HTTP/1.1", 1, 1
	reply.Body = duplex{reply.Body, writer}
	return reply, nil
}

// forward unpacks the origin's headers, which cloudflared sends in one of its own.
func (c *connector) forward(request *http.Request) (*http.Response, error) {
	reply, err := c.conn.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	headers, err := connection.DeserializeHeaders(reply.Header.Get(connection.CanonicalResponseUserHeaders))
	if err != nil {
		reply.Body.Close()
		return nil, err
	}
	reply.Header = http.Header{}
	for _, header := range headers {
		reply.Header.Add(header.Name, header.Value)
	}
	reply.Header.Set("Server", "cloudflare")
	return reply, nil
}

type duplex struct {
	io.ReadCloser
	writer io.WriteCloser
}

func (d duplex) Write(data []byte) (int, error) {
	return d.writer.Write(data)
}

func (d duplex) Close() error {
	d.writer.Close()
	return d.ReadCloser.Close()
}
