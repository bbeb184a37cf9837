package release

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const (
	export = "meter,time,kwh\nm,2026-02-01T00:00:00Z,1.50\nm,2026-02-01T00:30:00Z,0.25\n"
	badRow = export + "m,never,1\n"
)

// A question is something that a script may ask of a hub: a command, or a method and a path.
type question struct {
	ask, body string
	since     build // the first release that knows it, unless all do
	verbatim  bool  // the whole answer is promised, not only its shape
}

var questions = []question{
	{ask: "POST /v1/readings?wait", body: export},
	{ask: "POST /v1/readings?dry-run", body: badRow},
	{ask: "POST /v1/readings?unknown", body: export},
	{ask: "GET /v1/receipts/RECEIPT?timeout=30s"},
	{ask: "GET /v1/readings?meter=m", verbatim: true},
	{ask: "GET /v1/readings?meter=m&format=jsonl&tz=Europe/Brussels"},
	{ask: "POST /v1/batches", body: "not a batch"},
	{ask: "POST /v1/collections", body: "{}"},
	{ask: "GET /"},
	{ask: "GET /page/"},
	{ask: "GET /healthz"},
	{ask: "GET /v1/meters", since: second},
	{ask: "GET /v1/use?meter=m", since: second},
	{ask: "GET /v1/use?meter=m&format=csv", since: second, verbatim: true},
	{ask: "GET /metrics"},
	{ask: "GET /v1/status"},
	{ask: "GET /v1/overview"},
	{ask: "POST /v1/scrub"},
	{ask: "POST /v1/repair"},
	{ask: "POST /v1/retire?hub=nobody", since: second},

	{ask: "put --json --wait export.csv"},
	{ask: "put --json --dry-run bad.csv"},
	{ask: "status --json"},
	{ask: "scrub --json"},
	{ask: "repair --json"},
	{ask: "meters --json", since: second},
	{ask: "collect --meter m", verbatim: true},
	{ask: "collect --meter m --format jsonl"},
	{ask: "collect --meter m --format influx", verbatim: true},
	{ask: "collect --meter m --every 1h --stat sum", since: second, verbatim: true},
	{ask: "retire --json n3", since: second},
}

// shape lists the places in a JSON value, each with its type.
func shape(place string, value any) []string {
	facts := []string{fmt.Sprintf("%s is %T", place, value)}
	switch value := value.(type) {
	case nil:
		return nil // a script has no use of it
	case map[string]any:
		for key, member := range value {
			facts = append(facts, shape(place+"."+key, member)...)
		}
	case []any:
		for _, member := range value {
			if _, isText := member.(string); !isText { // lists of notices come and go
				facts = append(facts, shape(place+"[]", member)...)
			}
		}
	}
	return facts
}

var (
	metricType = regexp.MustCompile(`(?m)^# TYPE meshnode_.*`)
	receipt    = regexp.MustCompile(`"receipt": ?"(.*?)"`)
	received   = regexp.MustCompile(`(?m),[\d-]+T[\d:]+Z$`)
	route      = regexp.MustCompile(`mux\.Handle\w*\("(\w+ /[^"{]*)`)
)

// promises lists what a script could rely on in an answer.
func (q question) promises(s *street, text string) []string {
	if q.verbatim {
		text = strings.ReplaceAll(text, s.status(s.hubs[0]).ID, "ID")
		return []string{received.ReplaceAllString(text, ",RECEIVED")}
	}
	var value any
	if json.NewDecoder(strings.NewReader(text)).Decode(&value) == nil {
		return shape("", value)
	}
	return metricType.FindAllString(text, -1)
}

// answers puts a release's questions to a new mesh, and returns the promises in each client's answers.
func answers(t *testing.T, released, hubs build, clients ...build) map[build][]string {
	s := newStreet(t, setup{reach: everyHub}, hubs, hubs, hubs, hubs)
	writeFiles(t, s.dir, map[string]string{"export.csv": export, "bad.csv": badRow})
	facts, at, lastReceipt := map[build][]string{}, s.hubs[0], ""
	for _, q := range questions {
		if q.since.order > released.order {
			continue
		}
		words := strings.Fields(strings.Replace(q.ask, "RECEIPT", lastReceipt, 1))
		for _, client := range clients {
			var outcome, text string
			if words[0] == http.MethodGet || words[0] == http.MethodPost {
				code, contentType, body := s.request(at, words[0], words[1], q.body)
				outcome, text = fmt.Sprint(code, " ", contentType), body
			} else {
				out, err := s.command(client, at, words...)
				outcome, text = fmt.Sprint("exit ", exitCode(t, err)), out
			}
			if found := receipt.FindStringSubmatch(text); found != nil {
				lastReceipt = found[1]
			}
			for _, fact := range append(q.promises(s, text), outcome) {
				facts[client] = append(facts[client], q.ask+": "+fact)
			}
		}
	}
	return facts
}

func exitCode(t *testing.T, err error) int {
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return exit.ExitCode()
	}
	check(t, err)
	return 0
}

func TestScriptsGetTheSameAnswers(t *testing.T) { forEachRelease(t, compareAnswers) }

func compareAnswers(t *testing.T, released build) {
	byOldHub := answers(t, released, released, released, current)
	byNewHub := answers(t, released, current, released, current)
	promised := byOldHub[released]
	for pair, got := range map[string][]string{
		"today's program at today's hub":       byNewHub[current],
		"the release's program at today's hub": byNewHub[released],
		"today's program at the release's hub": byOldHub[current],
	} {
		if gone := slices.Compact(lacking(promised, got)); len(gone) > 0 {
			t.Errorf("with %s, scripts would miss:\n%s", pair, strings.Join(gone, "\n"))
		}
	}

	// The check can fail: it sees into each kind of answer.
	if unseen := lacking([]string{
		"status --json: .hubs[].lost is bool",
		"POST /v1/readings?dry-run: .summary.bad_rows is float64",
		"GET /v1/receipts/RECEIPT?timeout=30s: .protected is bool",
		"GET /metrics: # TYPE meshnode_tolerates gauge",
		"collect --meter m --format jsonl: .values.kwh is float64",
	}, promised); len(unseen) > 0 {
		t.Errorf("the check does not see %q", unseen)
	}
}

func TestEveryReleasedRouteIsAsked(t *testing.T) {
	forEachRelease(t, func(t *testing.T, released build) {
		source, err := os.ReadFile(filepath.Join(released.tree(), "internal", "api", "server.go"))
		check(t, err)
		routes := route.FindAllStringSubmatch(string(source), -1)
		if len(routes) == 0 {
			t.Fatal("the release's routes are not where they were")
		}
		for _, found := range routes {
			asks := func(q question) bool {
				return q.since.order <= released.order && strings.HasPrefix(q.ask, found[1])
			}
			if !slices.ContainsFunc(questions, asks) {
				t.Errorf("no question asks %s", found[1])
			}
		}
	})
}
