package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"

	"github.com/google/uuid"
)

// api is the edge's client of the simulated API.
type api struct {
	url    string
	client *http.Client
}

func newAPI(url string) *api {
	return &api{url, &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64}}}
}

// registration is what a connector presents.
type registration struct {
	Account  string    `json:"account"`
	Tunnel   uuid.UUID `json:"tunnel"`
	Secret   []byte    `json:"secret"`
	ClientID uuid.UUID `json:"client_id"`
	Version  string    `json:"version"`
	Arch     string    `json:"arch"`
}

// rules is one version of a tunnel's configuration.
type rules struct {
	Remote  bool            `json:"remote"`
	Version int32           `json:"version"`
	Config  json.RawMessage `json:"config,omitempty"`
}

// connect reports a connection, which counts until ctx ends. The stream gives the tunnel's rules,
// now and on each change, and ends when the API drops the connection.
func (a *api) connect(ctx context.Context, r registration) (*json.Decoder, error) {
	body, err := json.Marshal(r)
	if err != nil {
		return nil, err
	}
	reply, err := a.call(ctx, http.MethodPost, "/connections", bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { reply.Close() })
	return json.NewDecoder(reply), nil
}

// origin is what a hostname's DNS record leads to: a live tunnel, or else an address on loopback.
type origin struct {
	Tunnel  uuid.UUID `json:"tunnel"`
	Address string    `json:"address"`
	// How often the hostname has been purged from the cache.
	Purges int `json:"purges"`
}

func (a *api) route(ctx context.Context, hostname string) (o origin, err error) {
	reply, err := a.call(ctx, http.MethodGet, "/route?hostname="+url.QueryEscape(hostname), nil)
	if err != nil {
		return o, err
	}
	defer reply.Close()
	err = json.NewDecoder(reply).Decode(&o)
	return o, err
}

// visitor is where a request is going, and the credentials that it shows.
type visitor struct {
	Hostname      string `json:"hostname"`
	Path          string `json:"path"`
	Email         string `json:"email"`
	LoggedInAt    string `json:"logged_in_at"`
	PreflightFrom string `json:"preflight_from"`
	ClientID      string `json:"client_id"`
	ClientSecret  string `json:"client_secret"`
}

// ruling is what Access makes of a visitor: open, admit, log_in, preflight or refuse.
type ruling struct {
	Verdict    string `json:"verdict"`
	Aud        string `json:"aud"`
	Email      string `json:"email"`
	CommonName string `json:"common_name"`
}

func (a *api) judge(ctx context.Context, v visitor) (r ruling, err error) {
	body, err := json.Marshal(v)
	if err != nil {
		return r, err
	}
	reply, err := a.call(ctx, http.MethodPost, "/access", bytes.NewReader(body))
	if err != nil {
		return r, err
	}
	defer reply.Close()
	err = json.NewDecoder(reply).Decode(&r)
	return r, err
}

// call returns the body of a good reply, and the text of any other as an error.
func (a *api) call(ctx context.Context, method, path string, body io.Reader) (io.ReadCloser, error) {
	request, err := http.NewRequestWithContext(ctx, method, a.url+path, body)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", "application/json")
	reply, err := a.client.Do(request)
	if err != nil {
		return nil, err
	}
	if reply.StatusCode == http.StatusOK {
		return reply.Body, nil
	}
	defer reply.Body.Close()
	text, err := io.ReadAll(io.LimitReader(reply.Body, 4096))
	if err != nil {
		return nil, err
	}
	return nil, errors.New(string(text))
}
