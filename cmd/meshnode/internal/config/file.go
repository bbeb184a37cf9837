package config

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/BurntSushi/toml"

	"meshnode/internal/textfile"
)

// SystemFile is where the package installs the hub's settings.
const SystemFile = "/etc/meshnode/meshnode.toml"

// ReadFile reads a TOML file: the hub's settings at the top, and those of
// another command in a table of its name. An unknown key is an error, whichever
// command it would have been for.
func (s Schema) ReadFile(path string) (Settings, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, fmt.Errorf("config file: %w", err)
	}
	return s.parse(path, text)
}

func (s Schema) parse(path, text string) (Settings, error) {
	var tree map[string]any
	meta, err := toml.Decode(text, &tree)
	if syntax, ok := errors.AsType[toml.ParseError](err); ok {
		return nil, fmt.Errorf("%s:%d: %s", path, syntax.Position.Line, syntax.Message)
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	names := s.flags(key.String)
	found := Settings{}
	for _, parts := range meta.Keys() {
		name, value := parts.String(), tree[parts[0]]
		if table, ok := value.(map[string]any); ok && parts[0] != Hub && s[parts[0]] != nil {
			if len(parts) == 1 {
				continue
			}
			value = table[parts[1]]
		}
		place := path + lineOf(text, parts[len(parts)-1])
		k, known := names[name]
		if !known {
			return nil, unknownKey(place, parts, names)
		}
		values, err := texts(value, s.isList(k))
		if err != nil {
			return nil, fmt.Errorf("%s: %s %w", place, name, err)
		}
		found[k] = setting{values, place + ": " + name}
	}
	return found, nil
}

func unknownKey(place string, parts toml.Key, names map[string]key) error {
	name, hint := parts.String(), ""
	if _, ok := names[parts[len(parts)-1]]; ok || name == Hub {
		hint = ": the hub's own settings go above the first [table]"
	} else if near := nearest(name, names); near != "" {
		hint = fmt.Sprintf(": did you mean %q?", near)
	}
	return fmt.Errorf("%s: unknown key %q%s", place, name, hint)
}

// lineOf returns ":N" for the one line that sets name. The TOML library keeps
// positions to itself, so where that is in doubt the line is left out.
func lineOf(text, name string) string {
	pattern, err := regexp.Compile(`(?m)^[ \t\[]*` + regexp.QuoteMeta(name) + `[ \t]*[=\]]`)
	if err != nil {
		return ""
	}
	matches := pattern.FindAllStringIndex(text, 2)
	if len(matches) != 1 {
		return ""
	}
	return ":" + strconv.Itoa(1+strings.Count(text[:matches[0][0]], "\n"))
}

// texts turns a TOML value into what would be typed after its flag.
func texts(value any, list bool) ([]string, error) {
	switch value := value.(type) {
	case string, int64, bool:
		return []string{fmt.Sprint(value)}, nil
	case float64: // the name 1.10 would become 1.1
		return nil, errors.New("takes a whole number, or text in quotes")
	case time.Time:
		return nil, errors.New("needs quotes around its date")
	case []any:
		if !list {
			return nil, errors.New("takes one value, not a list")
		}
		var all []string
		for _, item := range value {
			one, err := texts(item, false)
			if err != nil {
				return nil, err
			}
			all = append(all, one...)
		}
		return all, nil
	}
	return nil, errors.New("takes a value, not a table")
}
