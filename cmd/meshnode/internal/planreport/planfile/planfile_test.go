package planfile

import (
	"bytes"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"meshnode/topology"
)

func written(t testing.TB) (*topology.Plan, []byte) {
	g, err := topology.Read(strings.NewReader("a b\nb c\nc d\nd a\nd e\nf"), "test")
	if err != nil {
		t.Fatal(err)
	}
	p, err := topology.Fit(t.Context(), g, topology.Options{Tolerate: 2})
	if err != nil {
		t.Fatal(err)
	}
	var b bytes.Buffer
	if err := Write(&b, p, nil, 1); err != nil {
		t.Fatal(err)
	}
	return p, b.Bytes()
}

func TestRoundTrip(t *testing.T) {
	p, data := written(t)
	if again, err := parse(data); err != nil || !reflect.DeepEqual(again, p) {
		t.Errorf("got %+v, %v; want %+v", again, err, p)
	}
	for _, want := range []string{
		`{"tolerate":2,"mds":false,"overhead":1,`, `"a","tolerates":2,`, `"e","tolerates":1,`,
		`{"name":"f","tolerates":0,"data_symbols":1,"parity":[]}`,
	} {
		if !bytes.Contains(data, []byte(want)) {
			t.Errorf("no %s in %s", want, data)
		}
	}
}

func TestRatesAsWindowsSavesThem(t *testing.T) {
	for _, text := range []string{"\ufeff{\"é\":2}\r\n", "\xff\xfe{\x00\"\x00\xe9\x00\"\x00:\x002\x00}\x00"} {
		path := filepath.Join(t.TempDir(), "rates.json")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if rates, err := ReadRates(path); err != nil || rates["é"] != 2 {
			t.Errorf("%q: got %v, %v", text, rates, err)
		}
	}
}

func TestFaultsAreNamed(t *testing.T) {
	_, data := written(t)
	for want, edit := range map[string][2]string{
		"listed twice":          {`"name":"b"`, `"name":"a"`},
		`"z", which is not`:     {`"hub":"b"`, `"hub":"z"`},
		"does not exist":        {`"symbol":0`, `"symbol":9`},
		"unexpected number 300": {`"coefficient":1}`, `"coefficient":300}`},
	} {
		_, err := parse(bytes.Replace(data, []byte(edit[0]), []byte(edit[1]), 1))
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// Whatever is read as a previous plan, the planner must make a sound one of it.
func FuzzPrevious(f *testing.F) {
	_, data := written(f)
	f.Add(data)
	g, _ := topology.Read(strings.NewReader("a b\nb c\nc d\nd a\nd e\ne a"), "test")
	f.Fuzz(func(t *testing.T, data []byte) {
		previous, err := parse(data)
		if err != nil {
			return
		}
		p, err := topology.Fit(t.Context(), g, topology.Options{Tolerate: 2, Previous: previous})
		if err == nil {
			err = p.Code.Check()
		}
		if err != nil {
			t.Fatal(err)
		}
	})
}
