package wording

import (
	"strings"
	"testing"
	"time"

	"meshnode/internal/output/export"
	"meshnode/node/report"
)

func TestMargin(t *testing.T) {
	near, lost := []string{"b"}, []report.Hub{{Name: "c", Lost: true}}
	for _, c := range []struct {
		status report.Status
		words  string
		level  Level
	}{
		{report.Status{Tolerate: 2, Tolerates: 2, Neighbours: near}, "Protected readings survive the loss of any 2 hubs.", Good},
		{report.Status{Tolerate: 2, Tolerates: 2, Neighbours: near, Refusing: "full"}, "Protected readings survive the loss of any 2 hubs.", Bad},
		{report.Status{Tolerate: 2, Tolerates: 1, Neighbours: near, Hubs: lost}, "Protected readings survive the loss of any 1 further hub. The aim is 2.", Warn},
		{report.Status{Tolerate: 1, Neighbours: near, Hubs: lost}, "No margin: the loss of one further hub could lose readings. The aim is 1.", Bad},
		{report.Status{Tolerate: 2}, "No margin: this hub has no neighbour to protect its readings.", Bad},
	} {
		if words, level := Margin(c.status); words != c.words || level != c.level {
			t.Errorf("got %q, %s; want %q, %s", words, level, c.words, c.level)
		}
	}
}

func TestAMetersHeadlineIsItsMeasurement(t *testing.T) {
	for values, want := range map[string]string{
		"version=50 kwh=1.5": "kwh=1.5",
		"until=01-11-2021 EAN=541448800000000001 Volume=3": "Volume=3",
		"until=01-11-2021 EAN=541448800000000001":          "-",
		"door=open": "door=open",
		"":          "-",
	} {
		var last []report.MeterValue
		for pair := range strings.FieldsSeq(values) {
			name, text, _ := strings.Cut(pair, "=")
			last = append(last, report.MeterValue{Name: name, Text: text})
		}
		if got := headline(last); got != want {
			t.Errorf("%s: got %s, want %s", values, got, want)
		}
	}
}

func TestAnotherHubsNameCannotSteerTheTerminal(t *testing.T) {
	var b strings.Builder
	if err := Status(&b, report.Status{Neighbours: []string{"x\x1b[2J\nmargin fine"}}); err != nil {
		t.Fatal(err)
	}
	if !strings.Contains(b.String(), `x\x1b[2J\nmargin fine`) {
		t.Errorf("got %s", &b)
	}
}

func TestGraphTellsHubsOfOneNameApart(t *testing.T) {
	var b strings.Builder
	err := Graph(&b, report.Status{
		Hubs:  []report.Hub{{Name: "pi", ID: "id-aaaaaa"}, {Name: "pi", ID: "id-bbbbbb"}, {Name: "shed", ID: "c"}, {Name: "shed", ID: "d", Lost: true}},
		Links: []report.Link{{A: "id-aaaaaa", B: "id-bbbbbb", Up: true}, {A: "id-bbbbbb", B: "c", Up: true}, {A: "id-aaaaaa", B: "c"}, {A: "c", B: "d", Up: true}},
	})
	if want := "pi-aaaaaa pi-bbbbbb\npi-bbbbbb shed\n"; err != nil || b.String() != want {
		t.Errorf("got %q, %v", &b, err)
	}
}

func TestRetirementSaysHowToGoOn(t *testing.T) {
	done, undone := Retirement(report.Retirement{Retired: []string{"a"}, Problems: []string{"d: b cannot be healed; c cannot be healed"}}, false)
	if done != "retired a" || len(undone) != 3 || undone[1] != "c cannot be healed" || !strings.HasSuffix(undone[2], "add --write-off") {
		t.Errorf("got %q, %q", done, undone)
	}
}

func TestACollectionCountsOnlyHubsThatGaveSomething(t *testing.T) {
	var r export.Result
	r.Hubs = []report.Outcome{{Source: report.Direct}, {Source: report.Missing, Readings: 1}, {Source: report.Missing}}
	if total := Collection(r)[0]; !strings.Contains(total, "from 2 hubs") {
		t.Error(total)
	}
}

func TestARetiredHubDoesNotCallTheOthersLost(t *testing.T) {
	for _, retired := range []bool{false, true} {
		notices := strings.Join(Notices(report.Status{Retired: retired, Hubs: []report.Hub{{Name: "b", Lost: true}}}), "\n")
		if strings.Contains(notices, "Lost and not yet healed: b") == retired {
			t.Errorf("retired %v: %q", retired, notices)
		}
	}
}

func TestAWriteOffIsSuggestedOnlyForWhatCannotBeRebuilt(t *testing.T) {
	for _, lost := range [][]string{{}, {"c"}} {
		_, undone := Retirement(report.Retirement{Problems: []string{"c waits"}, Unrebuildable: lost}, false)
		if strings.Contains(strings.Join(undone, "\n"), "--write-off") != (len(lost) > 0) {
			t.Errorf("with %q: %q", lost, undone)
		}
	}
}

func TestNoticesSayHowLongTheMeshWaits(t *testing.T) {
	until := time.Date(2027, 1, 24, 9, 30, 0, 0, time.UTC)
	got := Notices(report.Status{Hubs: []report.Hub{{Name: "a"}, {Name: "b", Lost: true, WaitsUntil: until}}})
	want := "The mesh waits for a return until 24 January 2027, 09:30 UTC at the latest. To heal now, run meshnode repair."
	if len(got) != 2 || got[1] != want {
		t.Errorf("%q", got)
	}
}
