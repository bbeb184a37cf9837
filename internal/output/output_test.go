package output

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"meshnode/node/reading"
)

var (
	hub  = reading.Origin{Name: "n3", ID: "12D3KooW"}
	noon = time.Date(2024, 1, 31, 13, 0, 0, 0, time.FixedZone("", 3600))
)

func render(t *testing.T, format string, rs ...reading.Reading) string {
	t.Helper()
	var b strings.Builder
	w, err := New(&b, format)
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(w.Write(hub, rs), w.Close()); err != nil {
		t.Fatal(err)
	}
	return b.String()
}

func TestFormats(t *testing.T) {
	r := reading.Reading{Meter: "flat 1", Time: noon, Received: noon.Add(time.Second), Values: []reading.Value{
		{Name: "volts", Text: "234.840"}, {Name: "gas", Kind: reading.Null},
		{Name: "time", Kind: reading.Text, Text: "a \"b\"\n"}, {Name: "on", Kind: reading.Bool, Text: "true"}}}
	const before, after = "n3,flat 1,2024-01-31T12:00:00Z,", ",12D3KooW,2024-01-31T12:00:01Z\n"
	for format, want := range map[string]string{
		"csv": "hub,meter,time,name,value,part,hub_id,received\n" + before + "volts,234.840,1" + after + before + "gas,,2" + after +
			before + "time,\"a \"\"b\"\"\n\",3" + after + before + "on,true,4" + after,
		"jsonl": `{"hub":"n3","meter":"flat 1","time":"2024-01-31T12:00:00Z","values":{"volts":234.840,"gas":null,"time":"a \"b\"\n","on":true},` +
			`"hub_id":"12D3KooW","received":"2024-01-31T12:00:01Z"}` + "\n",
		"influx": `reading,hub=n3,hub_id=12D3KooW,meter=flat\ 1 volts=234.840,%74ime="a \"b\"\n",on=true,nulls="gas" 1706702400000000000` + "\n",
	} {
		if got := render(t, format, r); got != want {
			t.Errorf("%s:\n%s\nwant\n%s", format, got, want)
		}
	}
}

func TestTextStaysTextInASpreadsheet(t *testing.T) {
	for _, text := range []string{"", "=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "'a", "007", "1e5", "1/2", "12:00", "1 PM", "$0.05", "5%", "Mar-1", "TRUE", "#N/A"} {
		if got := string(AppendCell(nil, text)); got != "'"+text {
			t.Errorf("%q is written %q", text, got)
		}
	}
	for _, text := range []string{"night", "n3", "p1", "e1", "May", "MAC000003", "1SAG12345678", "a=1"} {
		if got := string(AppendCell(nil, text)); got != text {
			t.Errorf("%q is written %q", text, got)
		}
	}
}

func TestLineProtocolOverwritesNothing(t *testing.T) {
	var rs []reading.Reading
	for i, second := range []time.Duration{0, 0, 1, 0, 1} {
		rs = append(rs, reading.Reading{Meter: "m", Time: time.Unix(0, int64(second)), Values: []reading.Value{{Name: "a", Text: strconv.Itoa(i)}}})
	}
	rs[4].Values[0].Text = "1e999"
	got := strings.ReplaceAll(render(t, "influx", rs...), "reading,hub=n3,hub_id=12D3KooW,meter=m", "")
	if want := " a=0 0\n,repeat=2 a=1 0\n a=2 1\n,repeat=3 a=3 0\n,repeat=2 %61=\"1e999\" 1\n"; got != want {
		t.Errorf("got\n%s", got)
	}
}

func TestCloseReportsAFailedWrite(t *testing.T) {
	from, to := io.Pipe()
	from.Close()
	w, _ := New(to, "csv")
	if err := w.Close(); !errors.Is(err, io.ErrClosedPipe) {
		t.Errorf("got %v", err)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func start(t *testing.T, path, text string) *File {
	t.Helper()
	f, err := CreateFile(path)
	must(t, err)
	_, err = io.WriteString(f, text)
	must(t, err)
	return f
}

func TestFileIsWholeOrAbsent(t *testing.T) {
	dir := t.TempDir()
	path, link := filepath.Join(dir, "out.csv"), filepath.Join(dir, "link")
	check := func(want string, mode os.FileMode) {
		t.Helper()
		got, _ := os.ReadFile(path)
		info, err := os.Lstat(path)
		must(t, err)
		if string(got) != want || info.Mode() != mode {
			t.Fatalf("the file has %q and mode %v", got, info.Mode())
		}
	}
	f := start(t, path, "one")
	must(t, f.Commit())
	f.Abort()
	check("one", 0o600)

	f = start(t, path, "two")
	check("one", 0o600)
	f.Abort()
	if left, _ := os.ReadDir(dir); len(left) != 1 || f.Commit() == nil {
		t.Fatalf("after Abort: %v", left)
	}

	must(t, errors.Join(os.Chmod(path, 0o640), os.Symlink("out.csv", link)))
	must(t, start(t, link, "three").Commit())
	check("three", 0o640)

	for _, bad := range []string{dir, filepath.Join(dir, "absent", "x")} {
		if _, err := CreateFile(bad); err == nil || !strings.HasPrefix(err.Error(), "cannot write "+bad+": ") {
			t.Errorf("%s: %v", bad, err)
		}
	}
}

func TestPipesAndDescriptorsAreWrittenInPlace(t *testing.T) {
	fifo := filepath.Join(t.TempDir(), "fifo")
	must(t, syscall.Mkfifo(fifo, 0o600))
	from, err := os.OpenFile(fifo, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	must(t, err)
	defer from.Close()
	must(t, start(t, fifo, "one").Commit())

	// As with --out /dev/stdout >>log.
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	must(t, err)
	defer log.Close()
	must(t, start(t, "/dev/fd/"+strconv.Itoa(int(log.Fd())), "two").Commit())

	if got, err := io.ReadAll(io.MultiReader(from, log)); string(got) != "onetwo" {
		t.Errorf("got %q, %v", got, err)
	}
}

func BenchmarkWrite(b *testing.B) {
	for _, format := range []string{"csv", "jsonl", "influx"} {
		b.Run(format, func(b *testing.B) {
			w, _ := New(io.Discard, format)
			defer w.Close()
			rs, values := make([]reading.Reading, 4096), []reading.Value{{Name: "energy(kWh/hh)", Text: "1.966"}}
			at := noon
			for b.Loop() {
				for i := range rs {
					at = at.Add(time.Minute)
					rs[i] = reading.Reading{Meter: "MAC000003", Time: at, Received: noon, Values: values}
				}
				if err := w.Write(hub, rs); err != nil {
					b.Fatal(err)
				}
			}
			b.ReportMetric(float64(len(rs)*b.N)/b.Elapsed().Seconds(), "readings/s")
		})
	}
}
