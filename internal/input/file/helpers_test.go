package file

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"
	_ "time/tzdata"

	"meshnode/node/reading"
)

// pipe hides Seek.
type pipe struct{ io.Reader }

func zone(t testing.TB, name string) *time.Location {
	t.Helper()
	z, err := time.LoadLocation(name)
	if err != nil {
		t.Fatal(err)
	}
	return z
}

// show writes a reading as "meter time name=value ...", with text in quotes.
func show(r reading.Reading) string {
	text := r.Meter + " " + r.Time.Format(time.RFC3339Nano)
	for _, v := range r.Values {
		switch v.Kind {
		case reading.Text:
			v.Text = fmt.Sprintf("%q", v.Text)
		case reading.Null:
			v.Text = "null"
		}
		text += " " + v.Name + "=" + v.Text
	}
	return text
}

// transcript returns a line for each reading and each error.
func transcript(t testing.TB, in io.Reader, o Options) ([]string, Summary) {
	t.Helper()
	r, err := Open(in, o)
	if err != nil {
		return []string{"refused: " + err.Error()}, Summary{}
	}
	defer r.Close()
	var lines []string
	for {
		got, err := r.Next()
		if _, bad := errors.AsType[*RowError](err); bad {
			lines = append(lines, "bad: "+err.Error())
		} else if errors.Is(err, io.EOF) {
			return lines, r.Summary()
		} else if err != nil {
			return append(lines, "stopped: "+err.Error()), r.Summary()
		} else if err := got.Validate(); err != nil {
			t.Fatalf("an invalid reading was given out: %v", err)
		} else {
			lines = append(lines, show(got))
		}
	}
}

// A sampleFile is a file and its transcript. In a line of want, * stands for any text.
type sampleFile struct {
	name, text string
	options    Options
	want       []string
	summary    string // is part of the printed summary
}

func matches(line, pattern string) bool {
	parts := strings.Split(pattern, "*")
	line, ok := strings.CutPrefix(line, parts[0])
	for _, part := range parts[1:] {
		if ok {
			_, line, ok = strings.Cut(line, part)
		}
	}
	return ok && (line == "" || strings.HasSuffix(pattern, "*"))
}

func checkFiles(t *testing.T, files []sampleFile) {
	t.Helper()
	for _, f := range files {
		t.Run(f.name, func(t *testing.T) {
			if f.options.Name == "" {
				f.options.Name = "m.csv"
			}
			for _, in := range []io.Reader{strings.NewReader(f.text), pipe{strings.NewReader(f.text)}} {
				got, summary := transcript(t, in, f.options)
				same := len(got) == len(f.want)
				for i := 0; same && i < len(got); i++ {
					same = matches(got[i], f.want[i])
				}
				if !same {
					t.Fatalf("from a %T got\n%.3000s\nwant\n%s", in, strings.Join(got, "\n"), strings.Join(f.want, "\n"))
				}
				if !strings.Contains(summary.String(), f.summary) {
					t.Fatalf("the summary lacks %q:\n%s", f.summary, summary)
				}
			}
		})
	}
}
