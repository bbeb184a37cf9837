// Package textfile reads small files of keys or settings, as any editor saves them.
package textfile

import (
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxBytes = 64 << 10

// Read follows a byte-order mark, since Notepad adds one and PowerShell's > writes UTF-16.
func Read(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	raw, err := io.ReadAll(io.LimitReader(f, maxBytes+1))
	if err != nil {
		return "", err
	}
	if len(raw) > maxBytes {
		return "", fmt.Errorf("%s is larger than %d KiB", path, maxBytes>>10)
	}
	text, _, err := transform.String(unicode.BOMOverride(transform.Nop), string(raw))
	if err != nil || strings.Contains(text, "\x00") {
		return "", fmt.Errorf("%s is not plain text; save it as UTF-8", path)
	}
	return text, nil
}

// Lines splits text at line ends of any kind.
func Lines(text string) []string {
	return strings.Split(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text), "\n")
}
