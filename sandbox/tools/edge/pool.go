package main

import (
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/google/uuid"
)

// pool holds the connectors that take new requests, by tunnel.
type pool struct {
	mutex   sync.Mutex
	tunnels map[uuid.UUID][]*connector
}

func newPool() *pool {
	return &pool{tunnels: map[uuid.UUID][]*connector{}}
}

func (p *pool) add(tunnel uuid.UUID, c *connector) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	p.tunnels[tunnel] = append(p.tunnels[tunnel], c)
}

func (p *pool) remove(tunnel uuid.UUID, c *connector) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	p.tunnels[tunnel] = slices.DeleteFunc(p.tunnels[tunnel], func(other *connector) bool { return other == c })
	if len(p.tunnels[tunnel]) == 0 {
		delete(p.tunnels, tunnel)
	}
}

// take picks one of a tunnel's connectors, or nil. Call requests.Done on it after the request.
func (p *pool) take(tunnel uuid.UUID) *connector {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	connectors := p.tunnels[tunnel]
	if len(connectors) == 0 {
		return nil
	}
	c := connectors[rand.IntN(len(connectors))]
	c.requests.Add(1)
	return c
}
