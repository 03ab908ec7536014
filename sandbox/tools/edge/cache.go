package main

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"net/http"
	"path"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	// Only Cloudflare reads it, and it outranks Cache-Control.
	edgeControlHeader = "Cloudflare-Cdn-Cache-Control"
	statusHeader      = "Cf-Cache-Status"
	largestCachedBody = 1 << 20
)

var (
	// Some of those that Cloudflare caches. It goes by the extension, whatever the type.
	cachedExtensions = []string{".css", ".gif", ".ico", ".jpg", ".js", ".pdf", ".png", ".svg", ".woff2", ".zip"}
	// For a reply that names no time of its own.
	defaultLifetimes = map[int]time.Duration{http.StatusOK: 2 * time.Hour, http.StatusNotFound: 3 * time.Minute}
	forbidsCaching   = regexp.MustCompile(`\b(private|no-store|no-cache)\b`)
	maxAge           = regexp.MustCompile(`\bmax-age=(\d+)`)
)

// cache is the edge's, with a zone's default settings.
type cache struct {
	entries sync.Map
}

type entry struct {
	status  int
	header  http.Header
	body    []byte
	expires time.Time
}

// cacheKey changes with each purge of the hostname, which leaves the older entries out of reach.
func cacheKey(r *http.Request, purges int) string {
	return fmt.Sprint(purges, " ", r.Host, r.URL.RequestURI())
}

// serve answers the visitor if it has a fresh copy, and says whether it did.
func (c *cache) serve(w http.ResponseWriter, r *http.Request, purges int) bool {
	found, _ := c.entries.Load(cacheKey(r, purges))
	e, ok := found.(entry)
	if !ok || r.Method != http.MethodGet || time.Now().After(e.expires) {
		return false
	}
	maps.Copy(w.Header(), e.header)
	w.Header().Set(statusHeader, "HIT")
	w.WriteHeader(e.status)
	// It fails only if the visitor has left.
	_, _ = w.Write(e.body)
	return true
}

// keep stores the reply to a visitor's request, if Cloudflare would.
func (c *cache) keep(r *http.Request, purges int, reply *http.Response) error {
	lifetime := lifetime(reply)
	reply.Header.Del(edgeControlHeader)
	if r.Method != http.MethodGet || !slices.Contains(cachedExtensions, strings.ToLower(path.Ext(r.URL.Path))) {
		return nil
	}
	if lifetime == 0 {
		reply.Header.Set(statusHeader, "BYPASS")
		return nil
	}
	body, err := io.ReadAll(io.LimitReader(reply.Body, largestCachedBody))
	if err == nil && len(body) < largestCachedBody {
		c.entries.Store(cacheKey(r, purges), entry{reply.StatusCode, reply.Header.Clone(), body, time.Now().Add(lifetime)})
	}
	reply.Header.Set(statusHeader, "MISS")
	reply.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(body), reply.Body), reply.Body}
	return err
}

func lifetime(reply *http.Response) time.Duration {
	control := reply.Header.Get(edgeControlHeader)
	if control == "" {
		control = strings.Join(reply.Header.Values("Cache-Control"), ",")
	}
	if forbidsCaching.MatchString(control) || reply.Header.Get("Set-Cookie") != "" {
		return 0
	}
	if seconds := maxAge.FindStringSubmatch(control); seconds != nil {
		lifetime, _ := time.ParseDuration(seconds[1] + "s")
		return lifetime
	}
	return defaultLifetimes[reply.StatusCode]
}
