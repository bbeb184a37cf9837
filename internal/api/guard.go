package api

import (
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
)

const minTokenBytes = 16

// CheckToken refuses a token that could be guessed, or that cannot be sent.
func CheckToken(token string) error {
	if len(token) < minTokenBytes || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return fmt.Errorf("an API token is one word of at least %d ASCII characters; meshnode keygen --token FILE makes one", minTokenBytes)
	}
	return nil
}

// guard keeps out other people, and web pages that the hub's own people visit.
func guard(token string, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'")
		h.Set("Cross-Origin-Resource-Policy", "same-origin")
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Cache-Control", "no-store")
		switch {
		case crossOrigin(r):
			writeError(w, &Error{http.StatusForbidden, "requests from other web origins are refused"})
		case token == "" && !localHost(r.Host):
			writeError(w, &Error{http.StatusForbidden, fmt.Sprintf("the host name %.80q is refused: without a token, use localhost or 127.0.0.1", r.Host)})
		case token != "" && r.URL.Path != "/healthz" && !carries(r, token):
			h.Set("WWW-Authenticate", `Basic realm="meshnode: any user name, and the API token as the password"`)
			writeError(w, &Error{http.StatusUnauthorized, "the API token is missing or wrong"})
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// crossOrigin goes further than net/http's protection, which lets every GET
// through: here a GET can start a whole collection over the radio.
func crossOrigin(r *http.Request) bool {
	if origin := r.Header.Get("Origin"); origin != "" {
		if u, err := url.Parse(origin); err != nil || !strings.EqualFold(u.Host, r.Host) {
			return true
		}
	}
	switch r.Header.Get("Sec-Fetch-Site") {
	case "", "none", "same-origin":
		return false
	}
	// Another site may link to the page.
	return r.Method != http.MethodGet || r.URL.Path != "/" || r.Header.Get("Sec-Fetch-Dest") != "document"
}

// localHost defeats DNS rebinding, in which a page has its own name resolve to
// loopback and so becomes the same origin. With a token any name will do,
// since that page does not have the token.
func localHost(hostPort string) bool {
	host := (&url.URL{Host: hostPort}).Hostname()
	_, err := netip.ParseAddr(host)
	return err == nil || strings.EqualFold(host, "localhost")
}

func carries(r *http.Request, token string) bool {
	_, given, ok := r.BasicAuth()
	if scheme, rest, _ := strings.Cut(r.Header.Get("Authorization"), " "); !ok && strings.EqualFold(scheme, "Bearer") {
		given = rest
	}
	a, b := sha256.Sum256([]byte(given)), sha256.Sum256([]byte(token))
	return subtle.ConstantTimeCompare(a[:], b[:]) == 1
}
