package frame

import (
	"cmp"
	"encoding/binary"
	"time"

	"meshnode/internal/input/batch"
	"meshnode/internal/input/obis"
	"meshnode/node/reading"
)

// Options settle what a meter does not say.
type Options struct {
	// Meter names the meter, in place of its own identifier.
	Meter string
	// Place tells apart meters that send no identifier: a hub, a port or a file.
	// It is added to a model's name that is only a maker's, or to any if Crowded.
	Place   string
	Crowded bool // the hub reads another port before this one
	// Zone is where the meter is. A time marked as winter's is its standard time
	// and summer's an hour later; with nil or UTC they are Central European.
	// A time with no mark is read in Zone, or as UTC.
	Zone *time.Location
	// Now dates the frames that have no usable time. The default is time.Now.
	Now func() time.Time
	// Live, if set, reports whether frames come as the meter sends them, so that Now is their time.
	Live func() bool
}

// Guesses counts what had to be assumed, so that users can be told.
type Guesses struct {
	Undated  int    // frames dated by Options.Now
	Zoneless int    // times with no mark of their zone or season
	Flagged  int    // times marked as winter's or summer's
	Central  int    // those of them that were taken as Central European
	Nameless string // the name given to a meter that sends no identifier
	Factory  int    // frames of a file that were left at a clock's factory value
	// Clock is a notice for as long as a live meter's clock is at such a value.
	Clock     string
	Unchecked bool // the meter sends 0000 for a CRC
}

// UncheckedNotice words Guesses.Unchecked.
const UncheckedNotice = "the meter sends 0000 in place of a CRC, so a damaged digit would go unnoticed"

// firstYear is the earliest that a meter's time is taken from.
const firstYear = 2000

// A Site names and dates the readings of one port.
type Site struct {
	Guesses
	options Options
	arrived time.Time // the last time given by Arrival
	shown   time.Time // the last time given by Advance
	shownAt time.Time // when that was, by the hub's clock
	// factoryWall is the last factory value that was replaced.
	factoryWall time.Time
}

// NewSite returns a Site for one goroutine.
func NewSite(o Options) *Site {
	if o.Now == nil {
		o.Now = time.Now
	}
	return &Site{options: o}
}

// Named reports whether the user has named the meter.
func (s *Site) Named() bool { return s.options.Meter != "" }

// MaxIDBytes keeps a name made of a meter's text within a reading's limit.
const MaxIDBytes = 96

// Name names the meter by the user's word, its identifier or its model. An
// identifier that does not become the name is added to the values.
func (s *Site) Name(id, model string, values *obis.Values) string {
	const makerBytes = len("KAM5")
	o := s.options
	if o.Meter != "" && id != "" {
		values.Add("equipment_id", reading.Text, id)
	}
	if name := cmp.Or(o.Meter, id); name != "" {
		return name
	}
	s.Nameless = model
	if o.Place != "" && (o.Crowded || len(model) <= makerBytes) {
		s.Nameless += "@" + string([]rune(o.Place[:min(len(o.Place), MaxIDBytes)]))
	}
	return s.Nameless
}

// Arrival dates a frame by the hub's clock.
func (s *Site) Arrival() time.Time {
	s.Undated++
	s.arrived = batch.After(s.arrived, s.now())
	return s.arrived
}

// A Stamp is a time as a meter gives it. The zero Stamp is no time.
type Stamp struct {
	Wall time.Time // what the meter's clock shows, as if in UTC
	Mark Mark
}

// A Mark says what a meter's clock is set to.
type Mark uint8

// The marks.
const (
	Unmarked Mark = iota
	Winter
	Summer
	UTC
)

// Instant returns when a stamp was. It returns the zero time for none, and for
// a clock that was never set.
func (s *Site) Instant(t Stamp) time.Time {
	switch year := t.Wall.Year(); {
	case year < firstYear || year > 2199:
		return time.Time{}
	case t.Mark == UTC:
		return t.Wall
	case t.Mark == Unmarked:
		s.Zoneless++
		w := t.Wall
		return time.Date(year, w.Month(), w.Day(), w.Hour(), w.Minute(), w.Second(), 0, s.zone()).UTC()
	}
	s.Flagged++
	offset, known := s.standardOffset(t.Wall.Year())
	if !known {
		s.Central++
	}
	if t.Mark == Summer {
		offset += time.Hour
	}
	return t.Wall.Add(-offset)
}

// Advance is Instant for the meter's present time. In the hour that autumn
// repeats, it takes the pass that the hub's clock is in, or else the first that
// does not go back from the frame before. It gives no time for a live meter's factory value.
func (s *Site) Advance(t Stamp) time.Time {
	if replaced := s.watchClock(t); replaced {
		return time.Time{}
	}
	at := s.Instant(t)
	if at.IsZero() {
		return at
	}
	if first, second := s.passes(at); t.Mark == Unmarked && !first.Equal(second) {
		late := s.shown.Sub(first) > time.Minute
		if sinceFirst := s.options.Now().Sub(first); sinceFirst > -time.Hour && sinceFirst < 2*time.Hour {
			late = sinceFirst > 30*time.Minute
		}
		at = first
		if late {
			at = second
		}
	}
	s.shown, s.shownAt = at, s.options.Now()
	return at
}

// passes returns the instants at which the zone's clocks show what they do at t.
func (s *Site) passes(t time.Time) (first, second time.Time) {
	switch hour := t.In(s.zone()).Hour(); hour {
	case t.Add(-time.Hour).In(s.zone()).Hour():
		return t.Add(-time.Hour), t
	case t.Add(time.Hour).In(s.zone()).Hour():
		return t, t.Add(time.Hour)
	}
	return t, t
}

func (s *Site) zone() *time.Location { return cmp.Or(s.options.Zone, time.UTC) }

// standardOffset does not depend on the season: Nordic meters say winter all year.
// UTC, under any of its names, says nothing of where the meter is.
func (s *Site) standardOffset(year int) (offset time.Duration, known bool) {
	_, january := time.Date(year, time.January, 15, 0, 0, 0, 0, s.zone()).Zone()
	_, july := time.Date(year, time.July, 15, 0, 0, 0, 0, s.zone()).Zone()
	if january == 0 && july == 0 {
		return time.Hour, false
	}
	return time.Duration(min(january, july)) * time.Second, true
}

// COSEM reads the twelve bytes of a COSEM date-time (IEC 62056-6-2).
func (s *Site) COSEM(b []byte) Stamp {
	const unspecified, noDeviation, invalid, summer = 0xff, -0x8000, 0x01, 0x80
	if len(b) != 12 {
		return Stamp{}
	}
	year, second, status := int(binary.BigEndian.Uint16(b)), b[7], b[11]
	if second == unspecified {
		second = 0
	}
	if status == unspecified {
		status = 0
	}
	wall := time.Date(year, time.Month(b[2]), int(b[3]), int(b[5]), int(b[6]), int(second), 0, time.UTC)
	if int(wall.Month()) != int(b[2]) || wall.Day() != int(b[3]) || b[5] > 23 || b[6] > 59 || second > 59 || status&invalid != 0 {
		return Stamp{}
	}
	standard, known := s.standardOffset(year)
	minutes := int16(binary.BigEndian.Uint16(b[9:]))
	toUTC := time.Duration(minutes) * time.Minute
	switch {
	case minutes == noDeviation && status&summer != 0 && known:
		return Stamp{wall, Summer}
	case minutes == noDeviation:
		return Stamp{wall, Unmarked}
	case toUTC.Abs() > 14*time.Hour:
		return Stamp{}
	case toUTC > 0 && (toUTC == standard || toUTC == standard+time.Hour):
		toUTC = -toUTC // some makers send the zone's offset, which has the other sign
	}
	return Stamp{wall.Add(toUTC), UTC}
}
