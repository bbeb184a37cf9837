package wording

import (
	"cmp"
	"fmt"
	"io"
	"slices"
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

// headline picks one value. A fraction is likelier to be the measurement than a version or a valve's state is.
func headline(values []report.MeterValue) string {
	if len(values) == 0 {
		return "-"
	}
	v := values[max(0, slices.IndexFunc(values, func(v report.MeterValue) bool {
		return strings.Count(v.Text, ".") == 1 && strings.Trim(v.Text, "-.0123456789") == ""
	}))]
	return fmt.Sprintf("%.40s=%.24s", v.Name, v.Text)
}
