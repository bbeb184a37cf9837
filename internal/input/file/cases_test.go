package file

import (
	"encoding/json"
	"errors"
	"io"
	"math/big"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"meshnode/internal/testenv"
	"meshnode/node/reading"
)

// A sharedCase is an input and its right values, as cases/README.md describes them.
type sharedCase struct {
	File           string
	Flags          []string
	Want           [][2]string
	Never          []string
	Series, Meters int
	Exit           []int
	MayRefuse      string `json:"may_refuse"`
}

func TestSharedCases(t *testing.T) {
	for _, folder := range []string{"files", "exports", "captures", "telegrams", "field"} {
		index := testenv.Shared(t, "cases/"+folder+"/cases.json")
		text, err := os.ReadFile(index)
		if err != nil {
			t.Fatal(err)
		}
		var cases []sharedCase
		if err := json.Unmarshal(text, &cases); err != nil || len(cases) == 0 {
			t.Fatalf("%d cases, %v", len(cases), err)
		}
		for _, c := range cases {
			t.Run(c.File, func(t *testing.T) { c.check(t, filepath.Dir(index)) })
		}
	}
}

func (c sharedCase) options(t *testing.T, dir string) Options {
	o := Options{Name: c.File}
	for flag := range slices.Chunk(c.Flags, 2) {
		switch flag[0] {
		case "--tz":
			o.Zone = zone(t, flag[1])
		case "--meter-key-file":
			o.MeterKeyFile = strings.ReplaceAll(flag[1], "{dir}", dir)
		default:
			t.Fatalf("the test does not know %s", flag[0])
		}
	}
	return o
}

func (c sharedCase) read(t *testing.T, dir string) (rs []reading.Reading, refused bool) {
	f, err := os.Open(filepath.Join(dir, c.File))
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	o := c.options(t, dir)
	r, err := Open(f, o)
	if err != nil && c.MayRefuse != "" {
		cause := strings.TrimPrefix(err.Error(), o.Name)
		if !strings.Contains(strings.ToLower(cause), strings.ToLower(c.MayRefuse)) {
			t.Fatalf("the refusal does not name %s: %v", c.MayRefuse, err)
		}
		return nil, true
	} else if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	for {
		next, err := r.Next()
		if _, bad := errors.AsType[*RowError](err); bad && slices.Contains(c.Exit, 3) {
			continue
		} else if errors.Is(err, io.EOF) {
			return rs, false
		} else if err != nil {
			t.Fatal(err)
		}
		rs = append(rs, next)
	}
}

func sameValue(v reading.Value, want string) bool {
	if v.Kind != reading.Number {
		return v.Text == want
	}
	a, _ := new(big.Rat).SetString(v.Text)
	b, ok := new(big.Rat).SetString(want)
	return ok && a.Cmp(b) == 0
}

func (c sharedCase) check(t *testing.T, dir string) {
	meters, series, found := map[string]bool{}, map[[2]string]bool{}, map[[2]string]bool{}
	rs, refused := c.read(t, dir)
	if refused {
		return
	}
	for _, r := range rs {
		meters[r.Meter] = true
		at := r.Time.Format(time.RFC3339)
		for _, v := range r.Values {
			for _, want := range c.Want {
				if (want[0] == "" || want[0] == at) && sameValue(v, want[1]) {
					found[want], series[[2]string{r.Meter, v.Name}] = true, true
				}
			}
			if slices.ContainsFunc(c.Never, func(never string) bool { return sameValue(v, never) }) {
				t.Errorf("stored %s", show(r))
			}
		}
	}
	for _, want := range c.Want {
		if !found[want] {
			t.Errorf("%s at %s is missing", want[1], want[0])
		}
	}
	if len(series) < c.Series || c.Meters != 0 && len(meters) != c.Meters {
		t.Errorf("meters %v and series %v; want %d and at least %d", meters, series, c.Meters, c.Series)
	}
}
