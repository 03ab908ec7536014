package main

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"log"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cloudflare/cloudflared/connection"
	"github.com/cloudflare/cloudflared/tunnelrpc"
	"github.com/cloudflare/cloudflared/tunnelrpc/pogs"
	"github.com/google/uuid"
	"golang.org/x/net/http2"
)

// The longest grace period that cloudflared accepts.
const longestDrain = 3 * time.Minute

// connector is one connection from a cloudflared.
type connector struct {
	edge *edge
	conn *http2.ClientConn
	// The API counts the connection for as long as this lasts.
	registered context.Context
	unregister context.CancelFunc
	tunnel     atomic.Pointer[uuid.UUID]
	requests   sync.WaitGroup
}

// serveConnector speaks HTTP/2 as the client, on a socket that cloudflared opened.
func (e *edge) serveConnector(socket net.Conn) error {
	// cloudflared neither retries nor exits until the edge closes the socket.
	defer socket.Close()
	conn, err := (&http2.Transport{DisableCompression: true}).NewClientConn(socket)
	if err != nil {
		return err
	}
	c := &connector{edge: e, conn: conn}
	c.registered, c.unregister = context.WithCancel(context.Background())
	defer c.drain()

	reader, writer := io.Pipe()
	reply, err := c.open(context.Background(), connection.ControlStreamUpgrade, reader)
	if err != nil {
		return err
	}
	stream := struct {
		io.Reader
		io.WriteCloser
	}{reply.Body, writer}
	return tunnelrpc.NewRegistrationServer(c).Serve(context.Background(), stream)
}

func (c *connector) RegisterConnection(_ context.Context, auth pogs.TunnelAuth, tunnel uuid.UUID, _ byte, options *pogs.ConnectionOptions) (*pogs.ConnectionDetails, error) {
	clientID, err := uuid.FromBytes(options.Client.ClientID)
	if err != nil {
		return nil, err
	}
	updates, err := c.edge.api.connect(c.registered, registration{
		Account: auth.AccountTag, Tunnel: tunnel, Secret: auth.TunnelSecret,
		ClientID: clientID, Version: options.Client.Version, Arch: options.Client.Arch,
	})
	if err != nil {
		log.Printf("tunnel %s: refused: %v", tunnel, err)
		return nil, err
	}
	first, err := c.pushNext(updates)
	if err != nil {
		return nil, err
	}
	c.tunnel.Store(&tunnel)
	c.edge.pool.add(tunnel, c)
	go c.follow(updates)
	return &pogs.ConnectionDetails{UUID: uuid.New(), Location: "sim01", TunnelIsRemotelyManaged: first.Remote}, nil
}

// UnregisterConnection stops new requests. cloudflared then ends the control stream.
func (c *connector) UnregisterConnection(context.Context) {
	c.leave()
}

func (*connector) UpdateLocalConfiguration(context.Context, []byte) error {
	return nil
}

// follow pushes each change of the rules, and cuts the connection if the API drops it.
func (c *connector) follow(updates *json.Decoder) {
	for {
		if _, err := c.pushNext(updates); err != nil {
			break
		}
	}
	dropped := c.registered.Err() == nil
	c.leave()
	if dropped {
		c.conn.Close()
	}
}

// pushNext waits for the next version of the rules and hands it to cloudflared, which never asks.
func (c *connector) pushNext(updates *json.Decoder) (next rules, err error) {
	if err = updates.Decode(&next); err != nil || next.Config == nil {
		return next, err
	}
	body, err := json.Marshal(connection.ConfigurationUpdateBody{Version: next.Version, Config: next.Config})
	if err != nil {
		return next, err
	}
	reply, err := c.open(c.registered, connection.ConfigurationUpdate, bytes.NewReader(body))
	if err != nil {
		return next, err
	}
	defer reply.Body.Close()
	answer, err := io.ReadAll(io.LimitReader(reply.Body, 4096))
	log.Printf("pushed version %d: %s", next.Version, answer)
	return next, err
}

func (c *connector) leave() {
	c.unregister()
	if tunnel := c.tunnel.Load(); tunnel != nil {
		c.edge.pool.remove(*tunnel, c)
	}
}

// drain lets the requests under way finish.
func (c *connector) drain() {
	c.leave()
	limit := time.AfterFunc(longestDrain, func() { c.conn.Close() })
	defer limit.Stop()
	c.requests.Wait()
}

func (c *connector) open(ctx context.Context, kind string, body io.Reader) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPut, "https://edge/", body)
	if err != nil {
		return nil, err
	}
	request.Header.Set(connection.InternalUpgradeHeader, kind)
	return c.conn.RoundTrip(request)
}
