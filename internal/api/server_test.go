package api

import (
	"bufio"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
)

const oneLine = `{"meter":"m","time":"2024-03-01T06:00:00Z","values":{"kwh":1.50}}` + "\n"

func TestOtherOriginsAreRefused(t *testing.T) {
	f := serve(t, "", nil)
	for _, header := range []string{"Origin: http://other.example", "Origin: null", "Origin: http://127.0.0.1:1",
		"Sec-Fetch-Site: cross-site", "Sec-Fetch-Site: same-site", "Host: rebound.example:4880", "Host: 127.0.0.1.example"} {
		f.expect(t, "POST /v1/readings", oneLine, 403, "refused", header)
		f.expect(t, "GET /v1/readings", "", 403, "refused", header)
		f.expect(t, "GET /v1/overview", "", 403, "refused", header)
	}
	if len(f.readings()) > 0 {
		t.Error("a refused request stored readings")
	}
	f.expect(t, "GET /", "", 200, "<title>", "Sec-Fetch-Site: cross-site", "Sec-Fetch-Dest: document")
	f.expect(t, "GET /", "", 403, "refused", "Sec-Fetch-Site: cross-site", "Sec-Fetch-Dest: iframe")
	f.expect(t, "POST /v1/readings", oneLine, 200, `"stored":1`, "Origin: "+f.url, "Sec-Fetch-Site: same-origin")
	f.expect(t, "GET /v1/status", "", 200, `"neighbours":[]`, "Host: localhost:9000")
	f.expect(t, "GET /v1/status", "", 200, `"name":"a"`, "Host: [::1]:9000")
}

func TestToken(t *testing.T) {
	const token = "0123456789abcdef"
	f := serve(t, token, nil)
	for _, request := range []string{"GET /", "GET /metrics", "GET /v1/status", "GET /v1/readings", "POST /v1/readings", "POST /v1/collections", "GET /healthz/../v1/status"} {
		f.expect(t, request, "", 401, "token")
		f.expect(t, request, "", 401, "token", "Authorization: Bearer "+token+"x")
	}
	f.expect(t, "GET /healthz", "", 200, "ok")
	f.expect(t, "GET /v1/status", "", 200, "name", "Authorization: Bearer "+token, "Host: hub.example")
	f.expect(t, "GET /v1/status", "", 200, "name", "Authorization: Basic "+base64.StdEncoding.EncodeToString([]byte("me:"+token)))
	f.expect(t, "GET /v1/status", "", 403, "origins", "Authorization: Bearer "+token, "Origin: http://other.example")
	must(t, f.client.Ping(t.Context()))
}

func TestOnlyLoopbackGoesWithoutAToken(t *testing.T) {
	for _, addr := range []string{":0", "0.0.0.0:0", "[::]:0"} {
		if s, err := Listen(Config{Addr: addr}); !errors.Is(err, ErrNeedsToken) {
			t.Errorf("%s gave %v", addr, err)
			if err == nil {
				s.Close()
			}
		}
	}
}

func TestHealthAndMetrics(t *testing.T) {
	f := serve(t, "", nil)
	f.expect(t, "GET /healthz", "", 200, "ok")
	f.change(func() { f.status.Refusing, f.status.Name, f.status.ParityBytes = "the disk is full", "a\"\nb", 3900 })
	f.expect(t, "GET /healthz", "", 503, "refusing")
	_, text, _ := f.curl(t, "GET /metrics", "")
	for _, line := range []string{"meshnode_refusing 1", `meshnode_column_bytes{kind="parity"} 3900`,
		`meshnode_info{id="",name="a\"\nb",version=""} 1`, `meshnode_input_bad_total{kind="p1",source="/dev/ttyUSB0"} 1`} {
		if !strings.Contains(text, "\n"+line+"\n") {
			t.Errorf("the metrics lack %s", line)
		}
	}
	if problems, err := promlint.New(strings.NewReader(text)).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("Prometheus finds %v, %v", problems, err)
	}
}

func TestALargeRequestIsRefusedBeforeItsBody(t *testing.T) {
	f := serve(t, "", nil)
	for _, path := range []string{"/v1/readings", "/v1/batches", "/v1/collections"} {
		conn, err := net.Dial("tcp", f.client.addr)
		must(t, err)
		defer conn.Close()
		fmt.Fprintf(conn, "POST %s HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9000000000\r\n\r\n", path)
		response, err := http.ReadResponse(bufio.NewReader(conn), nil)
		must(t, err)
		if response.Body.Close(); response.StatusCode != http.StatusRequestEntityTooLarge {
			t.Errorf("%s gave %s", path, response.Status)
		}
	}
}

func TestAStrangerIsNotTakenForAHub(t *testing.T) {
	for _, body := range []string{"<html>", "{}"} {
		other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, body) }))
		defer other.Close()
		client, err := NewClient(other.URL, "")
		must(t, err)
		if _, err := client.Put(t.Context(), series(1)); err == nil || !strings.Contains(err.Error(), "not a meshnode hub") {
			t.Errorf("a put that was answered with %s gave %v", body, err)
		}
	}
}
