package output

import (
	"bufio"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/creack/pty"
)

func TestAKilledWriterLeavesNothing(t *testing.T) {
	dir := t.TempDir()
	names := func() int {
		entries, err := os.ReadDir(dir)
		must(t, err)
		return len(entries)
	}
	if probe, err := createUnnamed(dir); err == nil {
		probe.Close()
		f := start(t, filepath.Join(dir, "out.csv"), "half")
		f.file.Close()
		if names() != 0 { // which is all that a kill does
			t.Error("a part is left")
		}
	}

	// Where files must have names, the next writer removes the dead one's and no other.
	for _, killed := range []bool{false, true, false} {
		part, err := createPart(dir)
		must(t, err)
		defer part.Close()
		if killed {
			part.Close()
		}
	}
	if names() != 2 {
		t.Errorf("%d parts are there, and 2 are being written", names())
	}
}

func TestOnlyATerminalGetsEscapes(t *testing.T) {
	const text, shown = "é\x1b]0;x\a\r\u009b\x9b\x7f\u202e\tz\n", `é\u001B]0;x\u0007\u000D\u009B\x9B\u007F\u202E` + "\tz\r\n"
	screen, tty, err := pty.Open()
	must(t, err)
	defer screen.Close()
	defer tty.Close()
	_, err = io.WriteString(ForTerminal(tty), text)
	must(t, err)
	must(t, start(t, tty.Name(), text).Commit()) // as --out /dev/tty does
	lines := bufio.NewReader(screen)
	for range 2 {
		if got, err := lines.ReadString('\n'); got != shown {
			t.Errorf("the terminal got %q, %v", got, err)
		}
	}

	from, to, err := os.Pipe()
	must(t, err)
	defer from.Close()
	_, err = io.WriteString(ForTerminal(to), text)
	must(t, err)
	to.Close()
	if got, err := io.ReadAll(from); string(got) != text {
		t.Errorf("the pipe got %q, %v", got, err)
	}
}
