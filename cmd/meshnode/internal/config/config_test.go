package config

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"
)

func schema() Schema {
	run, collect := pflag.NewFlagSet("run", pflag.ContinueOnError), pflag.NewFlagSet("collect", pflag.ContinueOnError)
	for _, flags := range []*pflag.FlagSet{run, collect} {
		flags.String("api", "default", "")
		flags.StringArray("peer", nil, "")
	}
	run.String("name", "", "")
	run.Int("tolerate", 2, "")
	run.Var(new(Duration), "repair-after", "")
	run.Var(new(Size), "max-disk", "")
	collect.String("format", "csv", "")
	return Schema{"run": run, "collect": collect}
}

// settle returns the flags of command after all three sources have spoken.
func settle(command, file string, environ []string, args ...string) (string, error) {
	s := schema()
	if err := s[command].Parse(args); err != nil {
		return "", err
	}
	fromFile, err := s.parse("f.toml", file)
	if err != nil {
		return "", err
	}
	fromEnv, _, err := s.Environment(environ)
	if err != nil {
		return "", err
	}
	if err := s.Apply(command, fromEnv, fromFile); err != nil {
		return "", err
	}
	var values []string
	s[command].VisitAll(func(f *pflag.Flag) { values = append(values, fmt.Sprintf("%s=%s", f.Name, f.Value)) })
	return strings.Join(values, " "), nil
}

func TestFlagsBeatEnvironmentBeatsFile(t *testing.T) {
	const file = `
api = "file"
name = "file"
tolerate = 3
peer = ["f1", "f2"]
repair-after = "2w"
max-disk = "1.5kB"
[collect]
format = "jsonl"
`
	environ := []string{"MESHNODE_API=env", "MESHNODE_NAME=env", "MESHNODE_PEER=e1, e2", "MESHNODE_TOLERATE=", "HOME=/"}
	for _, c := range []struct {
		command string
		environ []string
		args    []string
		want    string
	}{
		{"run", nil, nil, "api=file max-disk=1500 name=file peer=[f1,f2] repair-after=14d tolerate=3"},
		{"run", environ, []string{"--name=flag"}, "api=env max-disk=1500 name=flag peer=[e1,e2] repair-after=14d tolerate=3"},
		{"run", environ, []string{"--peer=flag"}, "api=env max-disk=1500 name=env peer=[flag] repair-after=14d tolerate=3"},
		// The hub's peers would make a collector a visitor, so they are not shared.
		{"collect", environ, nil, "api=env format=jsonl peer=[]"},
		{"collect", []string{"MESHNODE_COLLECT_PEER=c"}, nil, "api=file format=jsonl peer=[c]"},
	} {
		if got, err := settle(c.command, file, c.environ, c.args...); got != c.want || err != nil {
			t.Errorf("%s %v %v:\n got %s, %v\nwant %s", c.command, c.environ, c.args, got, err, c.want)
		}
	}
}

func TestErrorsNameTheSetting(t *testing.T) {
	for file, want := range map[string]string{
		"\ntolerat = 3":             `f.toml:2: unknown key "tolerat": did you mean "tolerate"?`,
		"repair_after = '1h'":       `f.toml:1: unknown key "repair_after": did you mean "repair-after"?`,
		"colour = 1":                `f.toml:1: unknown key "colour"`,
		"[collect]\nfromat = 'x'":   `f.toml:2: unknown key "collect.fromat": did you mean "collect.format"?`,
		"[collect]\ntolerate = 1":   `f.toml:2: unknown key "collect.tolerate": the hub's own settings go above the first [table]`,
		"[run]\nname = 'x'":         `f.toml:1: unknown key "run": the hub's own settings go above the first [table]`,
		"tolerate = 'two'":          `f.toml:1: tolerate: "two" is not a whole number`,
		"repair-after = 10":         `f.toml:1: repair-after: "10" is not a duration such as 10s, 6h or 30d`,
		"max-disk = '1,5GB'":        `f.toml:1: max-disk: "1,5GB" is not valid: give a size such as 500MB or 2GiB`,
		"name = ['a', 'b']":         `f.toml:1: name takes one value, not a list`,
		"name = 1.10":               `f.toml:1: name takes a whole number, or text in quotes`,
		"name = {a = 1}":            `f.toml:1: name takes a value, not a table`,
		"api = 'x'\nname = unknown": `f.toml:2: expected value but found "unknown" instead`,
	} {
		if _, err := settle("run", file, nil); err == nil || err.Error() != want {
			t.Errorf("%q:\n got %v\nwant %s", file, err, want)
		}
	}
}

func TestUnknownVariables(t *testing.T) {
	if _, _, err := schema().Environment([]string{"MESHNODE_TOLERAT=3"}); err == nil || !strings.Contains(err.Error(), "MESHNODE_TOLERAT in") {
		t.Errorf("a misspelt variable gave %v", err)
	}
	_, unknown, err := schema().Environment([]string{"MESHNODE_SERVICE_HOST=x", "MESHNODE_BIN=x", TokenVariable + "=x"})
	if err != nil || fmt.Sprint(unknown) != "[MESHNODE_SERVICE_HOST MESHNODE_BIN]" {
		t.Errorf("got %v, %v", unknown, err)
	}
}

func TestDuration(t *testing.T) {
	for text, want := range map[string]time.Duration{"0": 0, "90s": 90 * time.Second, "1h30m": 90 * time.Minute, "1.5d": 36 * time.Hour, "1y": 365 * day} {
		var d, again Duration
		if err := d.Set(text); err != nil || time.Duration(d) != want || again.Set(d.String()) != nil || again != d {
			t.Errorf("%s gave %v, printed as %s, %v", text, time.Duration(d), &d, err)
		}
	}
	for _, text := range []string{"", "10", "-1s", "-1d", "d", "NaNd", "999y"} {
		if new(Duration).Set(text) == nil {
			t.Errorf("%q was taken", text)
		}
	}
}

func TestRetentionIsNotInMonths(t *testing.T) {
	for text, taken := range map[string]bool{"6m": false, "120m": false, "1.5m": false, "180d": true, "1h30m": true, "360s": true, "0": true} {
		if err := new(Retention).Set(text); (err == nil) != taken {
			t.Errorf("%s gave %v", text, err)
		}
	}
}

func FuzzFile(f *testing.F) {
	f.Add("name = 'x'\npeer = ['a']\n[collect]\nformat = 'csv'")
	f.Add("collect.format.x = 1\n[[peer]]\n")
	f.Fuzz(func(t *testing.T, file string) {
		if _, err := settle("run", file, nil); err != nil && !strings.HasPrefix(err.Error(), "f.toml") {
			t.Errorf("the error does not name the file: %v", err)
		}
	})
}
