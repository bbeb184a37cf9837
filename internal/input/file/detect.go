package file

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"

	"meshnode/internal/input/lines"
	"meshnode/internal/input/p1"
)

// sniffBytes is how much text may pass before a file is taken for CSV.
const sniffBytes = 16 << 10

// foreign lists files that people mistake for CSV, by their first bytes.
var foreign = []struct{ magic, advice string }{
	{"PK\x03\x04", "a workbook or a zip archive; save the sheet as CSV, or unpack it"},
	{"\xd0\xcf\x11\xe0", "an Excel workbook; save the sheet as CSV"},
	{"\x1f\x8b", "compressed with gzip; pipe it through zcat"},
	{"\x28\xb5\x2f\xfd", "compressed with zstd; pipe it through zstdcat"},
	{"\xfd7zXZ", "compressed with xz; pipe it through xzcat"},
	{"%PDF", "a PDF document; export the readings as CSV"},
	{"PAR1", "a Parquet file; export the readings as CSV"},
}

var (
	jsonArray  = regexp.MustCompile(`^\[\s*(\{|\]\s*$)`)
	jsonSpread = regexp.MustCompile(`^\{[ \t]*[\r\n]+\s*"`)
	jsonLine   = regexp.MustCompile(`^(.*[\r\n]+){0,3}[ \t]*\{\s*"[^"\r\n]*"\s*:`)
	editedEnds = regexp.MustCompile(`[ \t]*(\r\n?|\n)`)
	markup     = regexp.MustCompile(`(?i)^<(\?xml|!doctype|html|feed)`)
	influxLine = regexp.MustCompile(`^(#.*\n|\r?\n)*([^\s,;"{\[\\]|\\[ ,])+(,[^\n]+)? ([^ \n]|\\ )+=[^\n]+ -?(\d+ *\r?\n|\d{19}$)`)
)

// detect finds the encoding and the format, reading no further than it must.
func (in *input) detect() (string, error) {
	raw := make([]byte, lines.SniffBytes)
	n, err := io.ReadFull(in.source, raw)
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
		return "", err
	}
	for _, f := range foreign {
		if bytes.HasPrefix(raw[:n], []byte(f.magic)) {
			return "", fmt.Errorf("this is %s", f.advice)
		}
	}
	if in.encoding, err = lines.Detect(raw[:n], in.Encoding); err != nil {
		return "", err
	}
	if in.Format != "" {
		return in.Format, nil
	}
	if err := in.source.Rewind(false); err != nil {
		return "", err
	}
	text, err := in.encoding.Decode(in.source)
	if err != nil {
		return "", err
	}
	head := make([]byte, 0, sniffBytes)
	for {
		n, readErr := text.Read(head[len(head):cap(head)])
		head = head[:len(head)+n]
		if format, err := formatOf(head); format != "" || err != nil {
			in.edited = format == "p1" && !p1.Looks(head)
			return format, err
		}
		if readErr != nil && !lines.Ended(readErr) {
			return "", readErr
		}
		if readErr != nil || len(head) == cap(head) {
			break
		}
	}
	switch first, _, _ := bytes.Cut(head, []byte("\n")); {
	case bytes.HasPrefix(bytes.TrimSpace(head), []byte("{")):
		return "jsonl", nil
	case bytes.IndexByte(first, 0) >= 0:
		return "", errors.New("this is not text; if it is, name its encoding with --encoding")
	}
	return "csv", nil
}

// formatOf returns nothing until head is enough to tell.
func formatOf(head []byte) (string, error) {
	text := bytes.TrimLeft(head, " \t\r\n")
	switch {
	case bytes.HasPrefix(text, []byte("hub,meter,time,")):
		return "csv", nil
	case bytes.HasPrefix(text, []byte("reading,hub=")), influxLine.Match(text):
		return "influx", nil
	case jsonArray.Match(text):
		return "", errors.New("this is a JSON array, not JSON Lines; convert it with jq -c '.[]'")
	case jsonSpread.Match(text):
		return "", errors.New("this JSON has an object over several lines, and JSON Lines has one a line; convert it with jq -c")
	case jsonLine.Match(text):
		return "jsonl", nil
	case markup.Match(text):
		return "", errors.New("this is XML or a web page; export the readings as CSV")
	case p1.Looks(head), p1.Looks(editedEnds.ReplaceAll(head, []byte("\r\n"))):
		return "p1", nil
	}
	return "", nil
}
