package file

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"time"

	"meshnode/internal/input/file/greenbutton"
	"meshnode/internal/input/file/nem12"
	"meshnode/internal/input/file/safexml"
	"meshnode/node/reading"
)

// greenButton reads a Green Button feed. Its UsagePoints have no names that
// are unique beyond the file, so meters are named as those of a CSV are.
type greenButton struct {
	intervals *greenbutton.Decoder
	meter     string
}

func openGreenButton(in *input) (decoder, error) {
	start := func(last bool) (*safexml.Decoder, error) {
		if err := in.source.Rewind(last); err != nil {
			return nil, err
		}
		text, err := in.encoding.Decode(in.source)
		return safexml.New(text, in.encoding.Known()), err
	}
	in.source.Wait()
	x, err := start(false)
	if err != nil {
		return nil, err
	}
	feed, err := greenbutton.Read(x)
	in.tabular = !errors.Is(err, greenbutton.ErrOther)
	if err != nil {
		return nil, err
	}
	g, s := &greenButton{meter: cmp.Or(in.Meter, in.defaultMeter())}, &in.summary
	s.Meter = g.meter
	if in.Meter == "" {
		s.note("the meter is named after the file; --meter changes that")
	}
	for _, point := range feed.Points {
		s.Meter, s.Meters = "", append(s.Meters, g.meter+" "+point)
	}
	s.ValueColumns = feed.Names
	if feed.Unlinked {
		s.note("some intervals have no link to a ReadingType, so the one above them was taken")
	}
	x, err = start(true)
	g.intervals = feed.Intervals(x)
	return g, err
}

func (g *greenButton) next(r *row) error {
	i, err := g.intervals.Next()
	r.Reading = reading.Reading{Meter: g.meter, Time: i.Start, Values: i.Values}
	r.line, r.err, r.empty = i.Line, i.Err, i.Err == nil && len(i.Values) == 0
	if i.Point != "" {
		r.Meter += " " + i.Point
	}
	return err
}

// marketTime is the clock of Australia's National Electricity Market, in seconds east of UTC.
const marketTime = 10 * 3600

// ownClock matches the zones that the market does not reach, whose files are in their
// standard time, and fixed offsets, which nobody gives as the place where they live.
var ownClock = regexp.MustCompile(`^(Australia/(Perth|West|Darwin|North)|Etc/GMT[+-][1-9]\d?)$`)

// dialZeros pad a read to the width of its register.
var dialZeros = regexp.MustCompile(`^(-?)0+(\d)`)

// marketData reads NEM12 and NEM13.
type marketData struct {
	*input
	intervals    *nem12.Decoder
	nmi, channel string         // of the last interval
	zone         *time.Location // nil for market time
	year, offset int
}

func openNEM12(in *input) (decoder, error) {
	m := &marketData{input: in}
	in.tabular, in.summary.Zone = true, "UTC+10:00"
	if in.Zone != nil && ownClock.MatchString(in.Zone.String()) {
		m.zone, in.summary.Zone = in.Zone, in.Zone.String()+", without summer time"
	} else if in.Zone != nil {
		in.summary.note("the file is in market time, UTC+10 all year, so --tz %s does not move it", in.Zone)
	}
	err := in.rewind(true)
	m.intervals = nem12.NewDecoder(in.lines)
	return m, err
}

func (m *marketData) next(r *row) error {
	i, err := m.intervals.Next()
	if errors.Is(err, io.EOF) && m.intervals.Unfinished {
		m.summary.note("the file lacks its last record, 900, so it may be cut short")
	}
	if m.intervals.Registers {
		m.summary.Format = "nem13"
	}
	r.line, r.err = i.Line, i.Err
	if err != nil || r.err != nil {
		return err
	}
	r.Meter, r.Time = i.NMI, i.Start.Add(-time.Duration(m.offsetIn(i.Start.Year()))*time.Second)
	if i.NMI != m.nmi || i.Channel != m.channel {
		m.nmi, m.channel = i.NMI, i.Channel
		m.summary.Meters, m.summary.ValueColumns = including(m.summary.Meters, i.NMI), including(m.summary.ValueColumns, i.Channel)
	}
	r.empty = i.Value == ""
	if r.empty {
		return nil
	}
	values := []reading.Value{{Name: i.Channel, Text: i.Value}, {Name: i.Channel + " quality", Kind: reading.Text, Text: i.Quality}}
	if !reading.IsNumber(i.Value) {
		// The format has no marks between thousands, so a comma is a spreadsheet's decimal mark.
		values[0].Text = respell(dialZeros.ReplaceAllString(strings.Replace(i.Value, ",", ".", 1), "$1$2"), '.')
		if values[0].Text == "" {
			r.err = fmt.Errorf("%.40q, at %s, is not a number", i.Value, i.Start.Format("15:04"))
		}
	}
	if i.Quality == "" {
		values = values[:1]
	}
	if i.Serial != "" {
		values = append(values, reading.Value{Name: "equipment_id", Kind: reading.Text, Text: i.Serial})
	}
	r.Values = m.own(values)
	return nil
}

// offsetIn returns the zone's standard time: a day of NEM12 always has 24 hours.
func (m *marketData) offsetIn(year int) int {
	if m.zone == nil {
		return marketTime
	}
	if year != m.year {
		_, january := time.Date(year, time.January, 1, 0, 0, 0, 0, m.zone).Zone()
		_, july := time.Date(year, time.July, 1, 0, 0, 0, 0, m.zone).Zone()
		m.year, m.offset = year, min(january, july)
	}
	return m.offset
}
