package workbook

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"strings"
	"testing"
)

func TestNumbersAsShown(t *testing.T) {
	for _, c := range []struct {
		x          float64
		code, want string
	}{
		{1.1000000000000001, "General", "1.1"},
		{0.30000000000000004, "General", "0.3"},
		{1.0 / 3, "General", "0.333333333333333"},
		{math.Copysign(0, -1), "General", "0"},
		{1e-7, "General", "0.0000001"},
		{1e300, "General", "1E+300"},
		{541448820052377134, "0", "541448820052377000"},
		{0.04, `0.000" kWh"`, "0.040"},
		{1234.5, `#,##0.00_);[Red]\(#,##0.00\)`, "1234.50"},
		{1.23456, "0.00", "1.23456"},
		{2, "0.0 kWh", "2.0"},
		{2, `0" days"`, "2"},
		{0.25, "0.000%", "0.25"},
		{7, "00000", `"00007"`},
		{45322, "[$-407]d. mmmm yyyy;@", `"2024-01-31"`},
		{45322, "mmm", `"2024-01-31"`},
		{45322.5, "dd/mm/yyyy", `"2024-01-31 12:00:00"`},
		{45322.9999999, "yyyy-mm-dd hh:mm", `"2024-02-01 00:00:00"`},
		{45322.50000289352, "yyyy-mm-dd hh:mm:ss.000", `"2024-01-31 12:00:00.25"`},
		{0.010416666, "h:mm AM/PM", `"00:15:00"`},
		{1, "[h]:mm", `"24:00:00"`},
	} {
		b := &book{styles: []format{parseFormat(c.code)}}
		if got := show(b.number(c.x, 0)); got != c.want {
			t.Errorf("%v as %s is %s, not %s", c.x, c.code, got, c.want)
		}
	}
}

func show(c Cell) string {
	switch {
	case len(c.Text) > 100:
		return fmt.Sprintf("%d*%c%s", strings.Count(c.Text, c.Text[:1]), c.Text[0], strings.TrimLeft(c.Text, c.Text[:1]))
	case c.Number:
		return c.Text
	}
	return fmt.Sprintf("%q", c.Text)
}

func transcribe(into *[]string) func(int, []Cell) error {
	return func(number int, cells []Cell) error {
		text := fmt.Sprint(number, ":")
		for _, c := range cells {
			text += " " + show(c)
		}
		*into = append(*into, text)
		return nil
	}
}

// kinds is a workbook that Python's xlwt wrote, with dates from 1904 and strings that run over several records.
func kinds(t testing.TB) []byte {
	t.Helper()
	packed, err := os.ReadFile("testdata/kinds.xls.gz")
	if err != nil {
		t.Fatal(err)
	}
	z, err := gzip.NewReader(bytes.NewReader(packed))
	if err != nil {
		t.Fatal(err)
	}
	file, err := io.ReadAll(z)
	if err != nil {
		t.Fatal(err)
	}
	return file
}

func readXLS(file []byte) (got []string, err error) {
	sheets, err := OpenXLS(io.NewSectionReader(bytes.NewReader(file), 0, int64(len(file))))
	for i := 0; err == nil && i < len(sheets); i++ {
		got = append(got, fmt.Sprint(sheets[i].Name, " ", sheets[i].Hidden))
		err = sheets[i].Rows(transcribe(&got))
	}
	return got, err
}

func TestXLS(t *testing.T) {
	file := kinds(t)
	want := []string{"Zähler € false", `1: "2024-01-31 12:00:01" "00:15:00"`, "2: 1 -2 12.34 0.5", `3: 0.3 0.040 "true" "" "00007"`,
		`5: "" 9000*a€ 9000*b "plain bold" "end"`, "Secret true", "1: 1"}
	if got, err := readXLS(file); err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, %v", got, err)
	}
	if _, err := readXLS(file[:len(file)/2]); err == nil || !strings.Contains(err.Error(), "cut short") {
		t.Errorf("half a file gave %v", err)
	}
}

func TestXLSFormulasAndOrder(t *testing.T) {
	var sheet []byte
	add := func(kind uint16, data string) {
		sheet = append(binary.LittleEndian.AppendUint16(binary.LittleEndian.AppendUint16(sheet, kind), uint16(len(data))), data...)
	}
	add(recBOF, "")
	add(recFormula, "\x01\x00\x00\x00\x00\x00"+"\x00\x00\x00\x00\x00\x00\xf8\x3f")
	add(recFormula, "\x00\x00\x01\x00\x00\x00"+"\x00\x00\x00\x00\x00\x00\xff\xff")
	add(recString, "\x02\x00\x00ok")
	add(recBOF, "") // a chart, with a copy of its numbers
	add(recRK, "\x00\x00\x00\x00\x00\x00\x26\x00\x00\x00")
	add(recEOF, "")
	add(recLabel, "\x01\x00\x01\x00\x00\x00\x01\x00\x00\xe9")
	add(recEOF, "")
	var got []string
	if err := new(book).rows(sheet, transcribe(&got)); err != nil || !slices.Equal(got, []string{`1: "" "ok"`, `2: 1.5 "é"`}) {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestXLSMergedCells(t *testing.T) {
	const down, sideways = "\x01\x00\x04\x00\x02\x00\x03\x00", "\x00\x00\x00\x00\x00\x00\x05\x00"
	sheet := func(count string) []byte {
		return []byte("\x09\x08\x00\x00" + "\xe5\x00\x12\x00" + count + down + sideways + "\x0a\x00\x00\x00")
	}
	b := new(book)
	if err := b.rows(sheet("\x02\x00"), nil); err != nil || !slices.Equal(b.takeMerges(), []Merge{{2, 5, 2}}) {
		t.Errorf("the merge was not found: %v", err)
	}
	if err := b.rows(sheet("\x03\x00"), nil); err == nil {
		t.Error("a list that is cut short was taken")
	}
}

func FuzzXLS(f *testing.F) {
	file := kinds(f)
	f.Add(uint16(0), []byte{})
	f.Add(uint16(len(file)-1000), []byte{0xff})
	f.Fuzz(func(_ *testing.T, at uint16, patch []byte) {
		damaged := slices.Clone(file)
		copy(damaged[int(at)%len(file):], patch)
		_, _ = readXLS(damaged)
	})
}
