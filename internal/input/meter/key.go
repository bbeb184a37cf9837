package meter

import (
	"encoding/hex"
	"errors"
	"fmt"
	"strings"

	"meshnode/internal/input/dlms"
	"meshnode/internal/textfile"
)

// A Key opens an encrypted port. The zero Key is none. Printing one shows no secret.
type Key = dlms.Key

// ReadKeyFile reads a key in hexadecimal, and from a second line the
// authentication key, if there is one. An empty path gives no key. Its errors
// never quote a key.
func ReadKeyFile(path string) (Key, error) {
	if path == "" {
		return Key{}, nil
	}
	text, err := textfile.Read(path)
	if _, isKey := parseKey(path); err != nil && isKey {
		return Key{}, errors.New("give the name of a file that holds the key, not the key itself")
	} else if err != nil {
		return Key{}, err
	}
	var keys [][]byte
	for i, line := range textfile.Lines(text) {
		if key, ok := parseKey(line); ok {
			keys = append(keys, key)
		} else if strings.TrimSpace(line) != "" {
			return Key{}, fmt.Errorf("line %d of %s is not a key of 32 or 64 hexadecimal digits", i+1, path)
		}
	}
	switch len(keys) {
	case 1:
		return dlms.NewKey(keys[0], nil)
	case 2:
		return dlms.NewKey(keys[0], keys[1])
	}
	return Key{}, fmt.Errorf("%s holds %d keys, and must hold the meter's key and at most its authentication key", path, len(keys))
}

// parseKey bears with the spaces that operators' letters put between digits.
func parseKey(text string) (key []byte, ok bool) {
	key, err := hex.DecodeString(strings.TrimPrefix(strings.Join(strings.Fields(text), ""), "0x"))
	return key, err == nil && (len(key) == 16 || len(key) == 32)
}
