package output

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"meshnode/internal/testenv"
	"meshnode/node/reading"
)

func freeAddr(t *testing.T) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer l.Close()
	return l.Addr().String()
}

// startInflux returns a function that posts to a new server with the database "d".
func startInflux(t *testing.T) func(path, body string) (int, string) {
	program, dir, addr := testenv.Program(t, "influxd"), t.TempDir(), freeAddr(t)
	settings := filepath.Join(dir, "influxdb.conf")
	must(t, os.WriteFile(settings, fmt.Appendf(nil, `reporting-disabled = true
reporting-enabled = false
bind-address = %q
[meta]
dir = "%[2]s/meta"
[data]
dir = "%[2]s/data"
wal-dir = "%[2]s/wal"
[monitor]
store-enabled = false
[http]
bind-address = %[3]q
`, freeAddr(t), dir, addr), 0o600))
	server := exec.Command(program, "run", "-config", settings)
	must(t, server.Start())
	t.Cleanup(func() {
		_ = server.Process.Kill()
		_ = server.Wait()
	})
	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	post := func(path, body string) (int, string) {
		response, err := client.Post("http://"+addr+path, "text/plain", strings.NewReader(body))
		if err != nil {
			return 0, err.Error()
		}
		defer response.Body.Close()
		text, _ := io.ReadAll(response.Body)
		return response.StatusCode, string(text)
	}
	testenv.Eventually(t, "InfluxDB answers", func() bool {
		code, _ := post("/query?q=CREATE+DATABASE+d", "")
		return code == http.StatusOK
	})
	return post
}

func TestInfluxDBTakesFieldsOfSeveralKinds(t *testing.T) {
	post := startInflux(t)
	monday := time.Date(2024, 1, 29, 0, 0, 0, 0, time.UTC)
	fields := Fields{}
	write := func(meter string, at time.Time, name string, kind reading.Kind, text, wantKey string, wantNotices int) {
		t.Helper()
		var b strings.Builder
		w, err := Options{Format: "influx", Fields: fields}.New(&b)
		must(t, err)
		must(t, errors.Join(w.Write(hub, []reading.Reading{{Meter: meter, Time: at, Values: []reading.Value{{Name: name, Kind: kind, Text: text}}}}), w.Close()))
		if code, answer := post("/write?db=d", b.String()); code != http.StatusNoContent {
			t.Errorf("%s got %d %s", &b, code, answer)
		}
		if !strings.Contains(b.String(), " "+wantKey+"=") || len(Notices(w)) != wantNotices {
			t.Errorf("%s came with %q", &b, Notices(w))
		}
		measurement, _, _ := strings.Cut(b.String(), ",")
		query := url.Values{"db": {"d"}, "q": {fmt.Sprintf(`SELECT %q FROM %q WHERE meter = '%s' AND time = %d`, wantKey, measurement, meter, at.UnixNano())}}
		if _, answer := post("/query?"+query.Encode(), ""); !strings.Contains(strings.ReplaceAll(answer, `"`, ""), ","+text+"]]") {
			t.Errorf("%s was read back as %s", &b, answer)
		}
	}
	write("a", monday, "tariff", reading.Number, "2", "tariff", 0)
	write("b", monday.AddDate(0, 0, 7).Add(-1), "tariff", reading.Text, "night", "%74ariff", 1)
	write("c", monday, "tariff", reading.Bool, "true", "%74%61riff", 1)
	write("d", monday, "tariff", reading.Number, "1e999", "%74ariff", 1)
	// Another week is another shard, where the plain name is accepted.
	write("b", monday.Add(-1), "tariff", reading.Text, "day", "tariff", 0)
	write("b", monday.AddDate(0, 0, 7), "tariff", reading.Text, "day", "tariff", 0)
	// A name of one letter runs out of spellings.
	write("a", monday.Add(time.Hour), "v", reading.Number, "1", "v", 0)
	write("b", monday.Add(time.Hour), "v", reading.Text, "x", "%76", 1)
	write("c", monday.Add(time.Hour), "v", reading.Bool, "false", "v", 1)

	if code, answer := post("/write?db=d", fmt.Sprintf(`reading,meter=z tariff="night" %d`, monday.UnixNano())); !strings.Contains(answer, "field type conflict") {
		t.Errorf("this server has no conflicts to avoid: %d %s", code, answer)
	}
}
