// Package greenbutton reads Green Button downloads: Atom feeds of NAESB ESPI
// resources. Links lead from a block of intervals to its MeterReading, and from
// there to a UsagePoint and a ReadingType. They may come in any order, so a
// feed is read twice: once for the links, and once for the intervals.
package greenbutton

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"meshnode/internal/input/file/safexml"
	"meshnode/node/reading"
)

// An Interval is one IntervalReading.
type Interval struct {
	Line int
	// Point tells the feed's UsagePoints apart. It is empty if there is only one.
	Point  string
	Start  time.Time
	Values []reading.Value
	// Err is set for an interval that cannot be read. The others still can.
	Err error
}

// A Decoder gives the intervals of a feed.
type Decoder struct {
	feed  *Feed
	xml   *safexml.Decoder
	block int // how many have started
	// The interval of the block, as written.
	blockStart, blockDuration string
	// follows is where an interval starts that does not say. It is zero if that is not known.
	follows time.Time
}

// Intervals reads the feed that f was made from, from its start again.
func (f *Feed) Intervals(d *safexml.Decoder) *Decoder { return &Decoder{feed: f, xml: d} }

// Next returns the next interval, or io.EOF.
func (d *Decoder) Next() (Interval, error) {
	var (
		line                                 int
		start, duration, value, cost, grades string
	)
	for x := d.xml; ; {
		if err := x.Next(); err != nil {
			return Interval{}, err
		}
		switch name := x.Parent() + "/" + x.Name; {
		case !x.End && x.Name == "IntervalBlock":
			d.block++
			d.blockStart, d.blockDuration, d.follows = "", "", time.Time{}
		case x.End && name == "interval/start":
			d.blockStart = strings.TrimSpace(x.Text())
			d.follows, _ = parseStart(d.blockStart)
		case x.End && name == "interval/duration":
			d.blockDuration = strings.TrimSpace(x.Text())
		case !x.End && x.Name == "IntervalReading":
			line = x.Line()
		case !x.End || line == 0:
		case name == "timePeriod/start":
			start = strings.TrimSpace(x.Text())
		case name == "timePeriod/duration":
			duration = strings.TrimSpace(x.Text())
		case name == "IntervalReading/value":
			value = strings.TrimSpace(x.Text())
		case name == "IntervalReading/cost":
			cost = strings.TrimSpace(x.Text())
		case name == "ReadingQuality/quality" && len(grades) < reading.MaxNameBytes:
			grades = strings.TrimSpace(grades + " " + strings.TrimSpace(x.Text()))
		case x.Name == "IntervalReading":
			if d.block == 0 || d.block > len(d.feed.blocks) {
				return Interval{Line: line, Err: errors.New("the reading is in no IntervalBlock")}, nil
			}
			s := d.feed.blocks[d.block-1]
			i := Interval{Line: line, Point: s.point}
			if start == "" {
				duration = cmp.Or(duration, s.length)
			}
			if i.Start, i.Err = d.place(start, cmp.Or(duration, s.length)); i.Err == nil {
				i.Err = i.fill(s, duration, value, cost, grades)
			}
			return i, nil
		}
	}
}

// place returns an interval's start. One without a timePeriod follows the one before it, from the start of the block.
func (d *Decoder) place(start, duration string) (at time.Time, err error) {
	length := parseLength(duration)
	switch {
	case start != "":
		at, err = parseStart(start)
	case length == 0:
		err = errors.New("the reading has no timePeriod, and its ReadingType has no intervalLength")
	case d.follows.IsZero():
		err = errors.New("the reading has no timePeriod, and neither its block nor the reading before it gives its start")
	case d.pastBlock(d.follows):
		err = errors.New("the reading has no timePeriod, and its block is too short for so many of its intervalLength")
	default:
		at = d.follows
	}
	d.follows = time.Time{}
	if err == nil && length > 0 {
		d.follows = at.Add(length)
	}
	return at, err
}

func (d *Decoder) pastBlock(t time.Time) bool {
	start, err := parseStart(d.blockStart)
	length := parseLength(d.blockDuration)
	return err == nil && length > 0 && !t.Before(start.Add(length))
}

// parseStart reads Unix seconds, which some feeds write with a fraction.
func parseStart(text string) (time.Time, error) {
	whole, fraction, _ := strings.Cut(text, ".")
	seconds, err := strconv.ParseInt(whole, 10, 40)
	if err != nil || strings.Trim(fraction, "0123456789") != "" {
		return time.Time{}, fmt.Errorf("the start %.40q is not a time in Unix seconds", text)
	}
	return time.Unix(seconds, int64(parseLength("0."+fraction))).UTC(), nil
}

// parseLength reads seconds, and returns zero for what is no length.
func parseLength(text string) time.Duration {
	length, _ := time.ParseDuration(text + "s")
	return max(length, 0)
}

// costPower says that a cost is in hundred-thousandths of its currency.
const costPower = -5

func (i *Interval) fill(s *series, duration, value, cost, grades string) error {
	if value == "" && cost == "" {
		return nil
	}
	for _, v := range []struct {
		name, text string
		power      int
	}{{s.name, value, s.power}, {s.prefix + "cost", cost, costPower}, {s.prefix + "seconds", duration, 0}} {
		if v.text == "" {
			continue
		}
		text, ok := movePoint(v.text, v.power)
		if !ok {
			return fmt.Errorf("%.40q is not a number", v.text)
		}
		i.Values = append(i.Values, reading.Value{Name: v.name, Text: text})
	}
	if grades != "" {
		i.Values = append(i.Values, reading.Value{Name: s.prefix + "quality", Kind: reading.Text, Text: grades})
	}
	return nil
}

// movePoint multiplies a decimal by a power of ten, and keeps every digit.
func movePoint(text string, power int) (string, bool) {
	sign := ""
	if rest, ok := strings.CutPrefix(strings.TrimPrefix(text, "+"), "-"); ok {
		sign, text = "-", rest
	} else {
		text = rest
	}
	whole, fraction, _ := strings.Cut(text, ".")
	digits, decimals := whole+fraction, len(fraction)-power
	if digits == "" || strings.Trim(digits, "0123456789") != "" {
		return "", false
	}
	digits = strings.Repeat("0", max(0, decimals-len(digits))) + digits + strings.Repeat("0", max(0, -decimals))
	point := len(digits) - max(0, decimals)
	text = sign + cmp.Or(strings.TrimLeft(digits[:point], "0"), "0")
	if point < len(digits) {
		text += "." + digits[point:]
	}
	return text, true
}
