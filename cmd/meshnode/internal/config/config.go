// Package config gives flags that were not on the command line their values
// from the environment or from a TOML file. The flags are the schema: a
// setting has its flag's name, type and checks.
package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/pflag"
)

// Hub is the command whose settings need no table in the file and no command
// name in the environment.
const Hub = "run"

// shared are the hub's settings that mean the same to every command that has them.
var shared = []string{"api", "api-token-file", "data", "mesh-key"}

// Schema holds the flags of each command that takes settings.
type Schema map[string]*pflag.FlagSet

// key names a setting: a command's flag.
type key struct{ command, flag string }

// A setting is a value, and where it came from, for errors.
type setting struct {
	values []string
	origin string
}

// Settings are the values found in one place.
type Settings map[key]setting

// Apply sets the flags of command that were not given, from the first of the
// sources that has them. They stay unmarked, so pflag's Changed still means
// "on the command line".
func (s Schema) Apply(command string, sources ...Settings) error {
	var failed error
	s[command].VisitAll(func(f *pflag.Flag) {
		if f.Changed || failed != nil {
			return
		}
		for _, source := range sources {
			found, ok := source[key{command, f.Name}]
			if !ok && slices.Contains(shared, f.Name) {
				found, ok = source[key{Hub, f.Name}]
			}
			if ok {
				failed = found.set(f)
				return
			}
		}
	})
	return failed
}

func (s setting) set(f *pflag.Flag) error {
	for _, value := range s.values {
		if err := f.Value.Set(value); err != nil {
			return fmt.Errorf("%s: %q is not %s", s.origin, value, expected(f, err))
		}
	}
	return nil
}

func expected(f *pflag.Flag, err error) string {
	switch f.Value.Type() {
	case "duration":
		return "a duration such as 10s, 6h or 30d"
	case "int":
		return "a whole number"
	case "bool":
		return "true or false"
	}
	return "valid: " + err.Error()
}

// Only returns those of the hub's settings that are named.
func (s Settings) Only(flags ...string) Settings {
	kept := maps.Clone(s)
	maps.DeleteFunc(kept, func(k key, _ setting) bool { return k.command != Hub || !slices.Contains(flags, k.flag) })
	return kept
}

// flags returns every setting under the name that spell gives it.
func (s Schema) flags(spell func(key) string) map[string]key {
	names := map[string]key{}
	for command, flags := range s {
		flags.VisitAll(func(f *pflag.Flag) {
			if f.Name != "help" && f.Name != "config" {
				names[spell(key{command, f.Name})] = key{command, f.Name}
			}
		})
	}
	return names
}

func (s Schema) isList(k key) bool {
	_, ok := s[k.command].Lookup(k.flag).Value.(pflag.SliceValue)
	return ok
}

const envPrefix = "MESHNODE_"

// Variables that hold no flag's value: a path, and secrets that must not show
// in a list of processes.
const (
	FileVariable            = envPrefix + "CONFIG"
	TokenVariable           = envPrefix + "API_TOKEN"
	MQTTPasswordVariable    = envPrefix + "MQTT_PASSWORD"
	PublishPasswordVariable = envPrefix + "PUBLISH_PASSWORD"
)

func (k key) variable() string {
	return envPrefix + strings.ToUpper(strings.NewReplacer("-", "_", ".", "_").Replace(k.String()))
}

func (k key) String() string {
	if k.command == Hub {
		return k.flag
	}
	return k.command + "." + k.flag
}

// Environment reads the MESHNODE_ variables of environ. One that looks like a
// misspelt setting is an error. Other unknown ones are only returned, because
// container platforms and scripts make such names for their own ends.
func (s Schema) Environment(environ []string) (found Settings, unknown []string, err error) {
	names := s.flags(key.variable)
	found = Settings{}
	for _, entry := range environ {
		name, value, _ := strings.Cut(entry, "=")
		k, known := names[name]
		switch {
		case !strings.HasPrefix(name, envPrefix), value == "":
		case name == FileVariable, name == TokenVariable, name == MQTTPasswordVariable, name == PublishPasswordVariable:
		case known && s.isList(k):
			found[k] = setting{splitList(value), name}
		case known:
			found[k] = setting{[]string{value}, name}
		default:
			if near := nearest(name, names); near != "" {
				return nil, nil, fmt.Errorf("unknown setting %s in the environment: did you mean %s?", name, near)
			}
			unknown = append(unknown, name)
		}
	}
	return found, unknown, nil
}

func splitList(value string) (items []string) {
	for item := range strings.SplitSeq(value, ",") {
		item = strings.TrimSpace(item)
		if item != "" {
			items = append(items, item)
		}
	}
	return items
}

// nearest returns the name that is a slip of the finger away from typed, if any.
func nearest(typed string, names map[string]key) string {
	best, least := "", min(3, len(strings.TrimPrefix(typed, envPrefix))/2+1)
	for _, name := range slices.Sorted(maps.Keys(names)) {
		if d := editDistance(typed, name); d < least {
			best, least = name, d
		}
	}
	return best
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
