package wording

import (
	"cmp"
	"fmt"
	"io"
	"regexp"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"

	"meshnode/node/report"
)

// Meters writes the table of meters for a terminal.
func Meters(w io.Writer, meters []report.Meter) error {
	var b strings.Builder
	table := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "HUB\tMETER\tREADINGS\tFIRST\tLAST (UTC)\tVALUE\tATTENTION")
	for _, m := range meters {
		first, last := "-", "-"
		if !m.Last.IsZero() {
			first, last = m.First.UTC().Format(time.DateOnly), m.Last.UTC().Format(time.DateTime)
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\t%s\n", Printable(m.Hub), Printable(cmp.Or(m.Meter, "-")), humanize.Comma(m.Readings),
			first, last, Printable(headline(m.Values)), Printable(strings.Join(m.Notes, "; ")))
	}
	_ = table.Flush() // a Builder does not fail
	var text strings.Builder
	for line := range strings.Lines(b.String()) {
		text.WriteString(strings.TrimRight(line, " \n") + "\n")
	}
	_, err := io.WriteString(w, text.String())
	return err
}

// A fraction is likelier to be the measurement than a version or a valve's state
// is, and a long whole number is an identifier. The page's table.js has the same rule.
var likelyMeasurements = []*regexp.Regexp{regexp.MustCompile(`^-?\d+\.\d+$`), regexp.MustCompile(`^-?\d{1,12}$`)}

// headline picks one value, or none if several are text and nothing tells which matters.
func headline(values []report.MeterValue) string {
	for _, likely := range likelyMeasurements {
		for _, v := range values {
			if len(values) == 1 || likely.MatchString(v.Text) {
				return fmt.Sprintf("%.40s=%.24s", v.Name, v.Text)
			}
		}
	}
	return "-"
}
