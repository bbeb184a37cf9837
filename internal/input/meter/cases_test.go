package meter

import (
	"bytes"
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
	_ "time/tzdata"

	"meshnode/internal/input/frame"
	"meshnode/internal/input/obis"
	"meshnode/internal/testenv"
	"meshnode/node/reading"
)

// A sharedCase is a capture and the values that are right for it.
type sharedCase struct {
	File           string
	Flags, Never   []string
	Want           [][2]string // an empty time is any
	Series, Meters int
	Exit           []int
}

func TestRealCaptures(t *testing.T) {
	for _, folder := range []string{"captures", "telegrams"} {
		dir := testenv.Shared(t, "cases/"+folder)
		var cases []sharedCase
		text, err := os.ReadFile(filepath.Join(dir, "cases.json"))
		if err = errors.Join(err, json.Unmarshal(text, &cases)); err != nil {
			t.Fatal(err)
		}
		for _, c := range cases {
			t.Run(c.File, func(t *testing.T) { c.check(t, c.read(t, dir)) })
		}
	}
}

func (c sharedCase) read(t *testing.T, dir string) (all []reading.Reading) {
	capture, err := os.ReadFile(filepath.Join(dir, c.File))
	var o Options
	for i := 0; i < len(c.Flags) && err == nil; i += 2 {
		if c.Flags[i] == "--tz" {
			o.Zone, err = time.LoadLocation(c.Flags[i+1])
		} else {
			o.Key, err = ReadKeyFile(strings.Replace(c.Flags[i+1], "{dir}", dir, 1))
		}
	}
	if err != nil || !Sniff(capture) {
		t.Fatalf("not taken for a capture: %v", err)
	}
	for r := NewReader(bytes.NewReader(capture), o); ; {
		readings, err := r.Next()
		if errors.Is(err, io.EOF) {
			return all
		}
		if _, skipped := errors.AsType[*frame.Skipped](err); err != nil && (!skipped || !slices.Contains(c.Exit, 3)) {
			t.Fatal(err)
		}
		all = append(all, readings...)
	}
}

func (c sharedCase) check(t *testing.T, all []reading.Reading) {
	meters, series, found := map[string]bool{}, map[string]bool{}, map[[2]string]bool{}
	for _, r := range all {
		meters[r.Meter] = true
		for _, v := range r.Values {
			if slices.ContainsFunc(c.Never, func(never string) bool { return same(never, v.Text) }) {
				t.Errorf("%s is %q", v.Name, v.Text)
			}
			if v.Kind == reading.Number && !strings.ContainsAny(v.Name, ".") && obis.KindOf(v.Name) == obis.Unknown {
				t.Errorf("%s has no kind", v.Name)
			}
			for _, want := range c.Want {
				if same(want[1], v.Text) && (want[0] == "" || want[0] == r.Time.Format(time.RFC3339)) {
					found[want], series[r.Meter+" "+v.Name] = true, true
				}
			}
		}
	}
	if len(found) < len(c.Want) || len(series) < c.Series || c.Meters > 0 && len(meters) != c.Meters {
		t.Errorf("of %v found %v, in %v of %v", c.Want, found, series, meters)
	}
	t.Log(len(all), "readings, the last", all[max(0, len(all)-1):])
}

func same(a, b string) bool {
	if !reading.IsNumber(a) || !reading.IsNumber(b) || strings.ContainsAny(b, "eE") {
		return a == b
	}
	x, _ := new(big.Rat).SetString(a)
	y, _ := new(big.Rat).SetString(b)
	return x.Cmp(y) == 0
}
