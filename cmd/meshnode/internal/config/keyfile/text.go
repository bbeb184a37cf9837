package keyfile

import (
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxFileBytes = 64 << 10

// ReadText reads a small file of keys or settings. It follows a byte-order
// mark, since Notepad adds one and PowerShell's > writes UTF-16.
func ReadText(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	raw, err := io.ReadAll(io.LimitReader(f, maxFileBytes+1))
	if err != nil {
		return "", err
	}
	if len(raw) > maxFileBytes {
		return "", fmt.Errorf("%s is larger than %d KiB", path, maxFileBytes>>10)
	}
	text, _, err := transform.String(unicode.BOMOverride(transform.Nop), string(raw))
	if err != nil || strings.Contains(text, "\x00") {
		return "", fmt.Errorf("%s is not plain text; save it as UTF-8", path)
	}
	return text, nil
}

// ReadSecret returns the one line of a file that holds a token or a password.
// Spaces are kept, since a password may have them.
func ReadSecret(path string) (string, error) {
	text, err := ReadText(path)
	if err != nil {
		return "", err
	}
	switch lines := filledLines(text); len(lines) {
	case 0:
		return "", fmt.Errorf("%s is empty", path)
	case 1:
		return lines[0], nil
	}
	return "", fmt.Errorf("%s has several lines, and must hold the secret alone", path)
}

func filledLines(text string) (lines []string) {
	for line := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == '\r' || r == '\n' }) {
		if strings.TrimSpace(line) != "" {
			lines = append(lines, line)
		}
	}
	return lines
}

// unpadded drops the spaces around pasted keys, which age would refuse.
func unpadded(text string) io.Reader {
	lines := filledLines(text)
	for i, line := range lines {
		lines[i] = strings.TrimSpace(line)
	}
	return strings.NewReader(strings.Join(lines, "\n"))
}
