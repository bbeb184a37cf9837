package file

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"

	"meshnode/internal/input/file/nem12"
	"meshnode/internal/input/lines"
	"meshnode/internal/input/meter"
	"meshnode/internal/input/p1"
)

// sniffBytes is how much text may pass before a file is taken for CSV.
const sniffBytes = 16 << 10

// foreign lists files that people mistake for CSV, by their first bytes.
var foreign = []struct{ magic, advice string }{
	{"7z\xbc\xaf", "a 7-Zip archive; unpack it"},
	{"Rar!\x1a", "a RAR archive; unpack it"},
	{"BZh91AY", "compressed with bzip2; pipe it through bzcat"},
	{"\x28\xb5\x2f\xfd", "compressed with zstd; pipe it through zstdcat"},
	{"\xfd7zXZ", "compressed with xz; pipe it through xzcat"},
	{"%PDF", "a PDF document; export the readings as CSV"},
	{"PAR1", "a Parquet file; export the readings as CSV"},
	{"SQLite format 3\x00", "a SQLite database; export its table of readings with sqlite3 -header -csv"},
}

var (
	jsonSpread = regexp.MustCompile(`^(\[\s*(\{|\[|\]\s*$)|\{[ \t]*[\r\n]+\s*")`)
	jsonLine   = regexp.MustCompile(`^(.*[\r\n]+){0,3}[ \t]*\{\s*"[^"\r\n]*"\s*:`)
	editedEnds = regexp.MustCompile(`[ \t]*(\r\n?|\n)`)
	webPage    = regexp.MustCompile(`(?is)^(<\?xml[^>]*>\s*)?<(!doctype html|html|table|head|meta|\?mso-application)`)
	markup     = regexp.MustCompile(`^<(\?xml[^>]*>\s*<[^>]*>|!--|!DOCTYPE \w+\W|(\w+:)?(feed|entry)\b)`)
	influxLine = regexp.MustCompile(`^(#.*\n|\r?\n)*([^\s,;"{\[\\]|\\[ ,])+(,[^\n]+)? ([^ \n]|\\ )+=[^\n]+ -?(\d+ *[\r\n]|\d{19}$)`)
)

// detect finds the encoding and the format, reading no further than it must.
func (in *input) detect() (string, error) {
	raw := make([]byte, lines.SniffBytes)
	n, err := io.ReadFull(in.source, raw)
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
		return "", err
	}
	if kind := containerOf(raw[:n]); kind != "" {
		return kind, nil
	}
	for _, f := range foreign {
		if bytes.HasPrefix(raw[:n], []byte(f.magic)) {
			return "", fmt.Errorf("this is %s", f.advice)
		}
	}
	if in.encoding, err = lines.Detect(raw[:n], in.Encoding); err != nil {
		return "", err
	}
	if in.Format != "" && in.Format != "p1" {
		return in.Format, nil
	}
	format, err := in.sniff()
	if in.Format == "p1" {
		return in.Format, nil // a failed read is met again
	}
	return format, err
}

// sniff reads until the format shows. A capture may be binary, so its bytes are looked at before their text.
func (in *input) sniff() (string, error) {
	if err := in.source.Rewind(false); err != nil {
		return "", err
	}
	var raw bytes.Buffer
	text, err := in.encoding.Decode(io.TeeReader(in.source, &raw))
	if err != nil {
		return "", err
	}
	head := make([]byte, 0, sniffBytes)
	for last := false; !last; {
		n, readErr := text.Read(head[len(head):cap(head)])
		head = head[:len(head)+n]
		last = readErr != nil || len(head) == cap(head)
		binary := bytes.ContainsFunc(raw.Bytes(), func(r rune) bool { return r < '\t' })
		format, err := formatOf(head)
		if format != "p1" && (binary || last && format == "" && err == nil) && meter.Sniff(raw.Bytes()) {
			in.encoding = lines.Encoding{}
			return "p1", nil
		}
		if format != "" || err != nil {
			in.edited = format == "p1" && !p1.Looks(head)
			return format, err
		}
		if readErr != nil && !lines.Ended(readErr) {
			return "", readErr
		}
	}
	if err := meter.Unreadable(raw.Bytes(), head); err != nil {
		return "", err
	}
	switch first, _, _ := bytes.Cut(head, []byte("\n")); {
	case bytes.HasPrefix(bytes.TrimSpace(head), []byte("{")):
		return "jsonl", nil
	case bytes.IndexByte(first, 0) >= 0:
		return "", errors.New("this is not text, and no meter's frame is near its start; name its encoding with --encoding, or give --format p1 for a capture")
	}
	return "csv", nil
}

// formatOf returns nothing until head is enough to tell.
func formatOf(head []byte) (string, error) {
	text := bytes.TrimLeft(head, " \t\r\n")
	switch {
	case bytes.HasPrefix(text, []byte("hub,meter,time,")):
		return "csv", nil
	case bytes.HasPrefix(text, []byte("reading,hub=")), writtenByCollect(string(text)), influxLine.Match(text):
		return "influx", nil
	case jsonSpread.Match(text):
		return "json", nil
	case webPage.Match(text):
		return "", errors.New("this is a web page or Excel's XML of 2003, whatever its name; open it in a spreadsheet, and save it as .xlsx or CSV")
	case markup.Match(text):
		return "greenbutton", nil
	case jsonLine.Match(text):
		return "jsonl", nil
	case nem12.Looks(text):
		return "nem12", nil
	case p1.Looks(head), p1.Looks(editedEnds.ReplaceAll(head, []byte("\r\n"))):
		return "p1", nil
	}
	return "", nil
}

// openPort reads a capture of a meter's port. The key is read only now, so settings that name one do no harm to other files.
func openPort(in *input) (decoder, error) {
	in.tabular = true
	if in.MeterKeyFile == "" {
		return openTelegrams(in)
	}
	key, err := meter.ReadKeyFile(in.MeterKeyFile)
	if err != nil {
		return nil, fmt.Errorf("--meter-key-file: %w", err)
	}
	return openCapture(in, key)
}
