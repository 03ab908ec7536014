package main

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"log"
	"math/big"
	"net/http"
	"net/url"
	"sync"
	"time"
)

const (
	// A visitor who sends this header has logged in with the address that it holds.
	loginHeader = "Sandbox-Login"
	// The hostname at which they did so, if it is not the one that they ask for.
	loginPlaceHeader   = "Sandbox-Login-At"
	clientIDHeader     = "Cf-Access-Client-Id"
	clientSecretHeader = "Cf-Access-Client-Secret"
	assertionHeader    = "Cf-Access-Jwt-Assertion"
	emailHeader        = "Cf-Access-Authenticated-User-Email"

	keyID         = "sandbox"
	tokenLifetime = time.Hour
)

// team is an Access organization: it signs tokens, and publishes the key that cloudflared checks them with.
type team struct {
	url string
	// Made when it is first needed: that takes longer than all the rest of a start.
	key func() *rsa.PrivateKey
}

func newTeam(domain string) *team {
	return &team{"https://" + domain, sync.OnceValue(func() *rsa.PrivateKey {
		key, err := rsa.GenerateKey(rand.Reader, 2048)
		if err != nil {
			log.Fatal(err)
		}
		return key
	})}
}

// admit enforces Access. It either answers the visitor, or gives the request its token and returns true.
func (e *edge) admit(w http.ResponseWriter, r *http.Request, hostname string) bool {
	preflightFrom := ""
	if r.Method == http.MethodOptions && r.Header.Get("Access-Control-Request-Method") != "" {
		preflightFrom = r.Header.Get("Origin")
	}
	ruling, err := e.api.judge(r.Context(), visitor{
		LoggedInAt: r.Header.Get(loginPlaceHeader), PreflightFrom: preflightFrom,
		Hostname: hostname, Path: r.URL.Path, Email: r.Header.Get(loginHeader),
		ClientID: r.Header.Get(clientIDHeader), ClientSecret: r.Header.Get(clientSecretHeader),
	})
	for _, name := range []string{loginHeader, loginPlaceHeader, clientSecretHeader, assertionHeader, emailHeader} {
		r.Header.Del(name)
	}
	if err == nil && ruling.Verdict == "admit" {
		err = e.team.vouch(r.Header, ruling)
	}
	switch {
	case err != nil:
		http.Error(w, err.Error(), http.StatusInternalServerError)
	case ruling.Verdict == "open" || ruling.Verdict == "admit":
		return true
	case ruling.Verdict == "preflight":
		w.Header().Set("Access-Control-Allow-Origin", preflightFrom)
		w.Header().Set("Access-Control-Allow-Credentials", "true")
	case ruling.Verdict == "log_in":
		query := url.Values{"redirect_url": {r.URL.RequestURI()}}.Encode()
		http.Redirect(w, r, e.team.url+"/cdn-cgi/access/login/"+hostname+"?"+query, http.StatusFound)
	default:
		http.Error(w, "Forbidden by Cloudflare Access", http.StatusForbidden)
	}
	return false
}

// vouch adds the headers that tell the origin who passed.
func (t *team) vouch(header http.Header, r ruling) error {
	now := time.Now()
	claims := map[string]any{
		"type": "app", "iss": t.url, "aud": []string{r.Aud}, "iat": now.Unix(), "exp": now.Add(tokenLifetime).Unix(),
	}
	if r.Email != "" {
		claims["email"] = r.Email
		header.Set(emailHeader, r.Email)
	} else {
		claims["common_name"] = r.CommonName
	}
	token, err := t.sign(claims)
	header.Set(assertionHeader, token)
	return err
}

func (t *team) sign(claims map[string]any) (string, error) {
	payload, err := json.Marshal(claims)
	if err != nil {
		return "", err
	}
	signed := encode([]byte(`{"alg":"RS256","typ":"JWT","kid":"`+keyID+`"}`)) + "." + encode(payload)
	digest := sha256.Sum256([]byte(signed))
	signature, err := rsa.SignPKCS1v15(nil, t.key(), crypto.SHA256, digest[:])
	return signed + "." + encode(signature), err
}

// handler serves TEAM.cloudflareaccess.com.
func (t *team) handler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /cdn-cgi/access/certs", func(w http.ResponseWriter, _ *http.Request) {
		key := map[string]string{
			"kid": keyID, "kty": "RSA", "alg": "RS256", "use": "sig",
			"n": encode(t.key().N.Bytes()), "e": encode(big.NewInt(int64(t.key().E)).Bytes()),
		}
		w.Header().Set("Content-Type", "application/json")
		// It fails only if the caller has left.
		_ = json.NewEncoder(w).Encode(map[string]any{"keys": []any{key}})
	})
	return mux
}

func encode(data []byte) string {
	return base64.RawURLEncoding.EncodeToString(data)
}
