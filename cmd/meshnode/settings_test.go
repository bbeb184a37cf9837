package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"meshnode/cmd/meshnode/internal/config"
)

func readSource(t *testing.T, path string) string {
	text, err := os.ReadFile(filepath.Join("..", "..", path))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestEveryExampleInThePackagedFileIsASetting(t *testing.T) {
	path := filepath.Join(t.TempDir(), "meshnode.toml")
	text := regexp.MustCompile(`(?m)^#([a-z])`).ReplaceAllString(readSource(t, "packaging/meshnode.toml"), "$1")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	schema := schemaOf(rootCommand())
	settings, err := schema.ReadFile(path)
	if err == nil {
		err = schema.Apply(config.Hub, settings)
	}
	if retain := schema[config.Hub].Lookup("retain").Value.String(); err != nil || retain != "730d" {
		t.Errorf("retain is %s, %v", retain, err)
	}
}

func TestTheManualHasEveryFlag(t *testing.T) {
	var manual string
	for _, page := range []string{"commands", "configuration", "collect", "files", "removing-a-hub"} {
		manual += readSource(t, "docs/"+page+".md")
	}
	for command, flags := range schemaOf(rootCommand()) {
		flags.VisitAll(func(f *pflag.Flag) {
			if !strings.Contains(manual, "`--"+f.Name+"`") && !strings.Contains(manual, "`--"+f.Name+" ") {
				t.Errorf("the manual lacks %s --%s", command, f.Name)
			}
		})
	}
}
