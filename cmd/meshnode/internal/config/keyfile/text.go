package keyfile

import (
	"fmt"
	"io"
	"strings"

	"meshnode/internal/textfile"
)

// ReadSecret returns the one line of a file that holds a token or a password.
// Spaces are kept, since a password may have them.
func ReadSecret(path string) (string, error) {
	text, err := textfile.Read(path)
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
	for _, line := range textfile.Lines(text) {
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
