// Package nem12 reads the interval data of the Australian market, as AEMO's
// Meter Data File Format gives it: a 200 record names a meter's channel, each
// 300 record under it is a day, and 400 records give that day's qualities.
// It also reads NEM13, in which a 250 record has two reads of a register.
package nem12

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
	"time"

	"meshnode/internal/input/lines"
)

// An Interval is one value of a channel, or one read of a register.
type Interval struct {
	Line    int
	NMI     string
	Serial  string // of the meter, for a read of its register
	Channel string // such as "E1 (kWh)"
	// Start shows the market's clock as if in UTC.
	Start time.Time
	// Value is as written, or empty if the meter gave none.
	Value string
	// Quality is empty for an actual reading, and otherwise a flag and a method, such as "S14".
	Quality string
	// Err is set for a record that cannot be read. The others still can.
	Err error
}

// Records are known by their shapes, since people mask the NMI before they pass a file on.
const (
	gap         = `"? *[,;\t] *"?`
	anyField    = `[^,;\t\r\n]*[,;\t]`
	anyNumber   = `[^;\t\r\n]{0,20}?[,;\t]`
	firstRecord = `100` + gap + `NEM1[23]`
	firstDay    = `200` + gap + anyField + ` *"?([A-Z]\w)+` + gap + `.*\s+"?300` + gap
	firstRead   = `250` + gap + `(` + anyField + `){6} *"?[IE]` + gap + anyNumber + ` *"?\d{8,14}` + gap + `[AEFS]`
)

var start = regexp.MustCompile(`(?i)^(.*[\r\n]+){0,5}"?(` + firstRecord + `|` + firstDay + `|` + firstRead + `)`)

// Looks reports whether text starts as such a file does, perhaps under a title. Some retailers leave out the first record.
func Looks(text []byte) bool { return start.Match(text) }

// A Decoder holds one day at a time.
type Decoder struct {
	lines *lines.Reader

	nmi, channel string
	minutes      int // zero while no 200 record is in force
	day          []Interval
	open         bool // 400 records may still come for day
	ready        []Interval
	err          error

	// Unfinished says that the file has a start record, and no end record so far.
	Unfinished bool
	// Registers says that the file is NEM13.
	Registers bool
}

// NewDecoder reads from the top of a file.
func NewDecoder(r *lines.Reader) *Decoder { return &Decoder{lines: r} }

// Next returns the next interval, or io.EOF.
func (d *Decoder) Next() (Interval, error) {
	for len(d.ready) == 0 {
		if d.err != nil {
			return Interval{}, d.err
		}
		d.err = d.read()
	}
	next := d.ready[0]
	d.ready = d.ready[1:]
	return next, nil
}

func (d *Decoder) read() error {
	line, err := d.lines.Next()
	fields := split(line.Unmarked())
	if err == nil && line.Flaw == nil && len(fields) == 0 {
		return nil
	}
	if field(fields, 0) != "400" && (err == nil || errors.Is(err, io.EOF) || !d.open) {
		d.ready, d.day, d.open = d.day, nil, false
	}
	if err != nil {
		return err
	}
	switch field(fields, 0) {
	case "100":
		kind := strings.ToUpper(field(fields, 1))
		if kind != "NEM12" && kind != "NEM13" {
			return fmt.Errorf("line %d: this is %.10q, and only NEM12 and NEM13 are read", line.Number, kind)
		}
		d.Unfinished, d.Registers, d.minutes = true, kind == "NEM13", 0
	case "250":
		err = d.readRegister(fields, line.Number)
	case "200":
		err = d.startChannel(fields)
	case "300":
		err = d.startDay(fields, line.Number)
	case "400":
		err = d.qualify(fields)
	case "500", "550":
	case "900":
		d.Unfinished, d.minutes = false, 0
	default:
		if d.nmi == "" && !d.Unfinished && line.Flaw == nil { // a title
			break
		}
		// It may have been a 200 record, and the days under it another meter's.
		d.minutes, err = 0, cmp.Or(line.Flaw, fmt.Errorf("%.20q is no kind of NEM12 or NEM13 record", field(fields, 0)))
	}
	if err != nil {
		d.ready = append(d.ready, Interval{Line: line.Number, Err: err})
	}
	return nil
}

// split also takes a file that a spreadsheet has saved again, with its delimiter, quotes and padding.
func split(text string) []string {
	i := strings.IndexAny(text, ",;\t")
	delimiter := ","
	if i >= 0 {
		delimiter = text[i : i+1]
	}
	const most = 1500 // a day of minutes, and what follows it
	fields := strings.SplitN(text, delimiter, most)
	for i, f := range fields {
		fields[i] = strings.Trim(f, "\" \t\r")
	}
	for len(fields) > 0 && fields[len(fields)-1] == "" {
		fields = fields[:len(fields)-1]
	}
	return fields
}

func field(fields []string, i int) string {
	if i >= len(fields) {
		return ""
	}
	return fields[i]
}

const minutesInDay = 24 * 60

func (d *Decoder) startChannel(fields []string) error {
	d.nmi, d.channel, d.minutes = field(fields, 1), field(fields, 4), 0
	minutes, err := strconv.Atoi(field(fields, 8))
	if err != nil || minutes < 1 || minutesInDay%minutes != 0 || d.nmi == "" || d.channel == "" {
		return errors.New("a 200 record needs an NMI, a suffix, and an interval in minutes that divides the day")
	}
	d.minutes = minutes
	if field(fields, 7) != "" {
		d.channel += " (" + unit(fields[7]) + ")"
	}
	return nil
}

// unit gives one spelling to a unit, which the format allows in any case.
func unit(name string) string {
	for known := range strings.FieldsSeq("Wh kWh MWh varh kvarh Mvarh VAh kVAh MVAh W kW MW var kvar Mvar VA kVA MVA V kV A kA pf") {
		if strings.EqualFold(name, known) {
			return known
		}
	}
	return name
}

func (d *Decoder) startDay(fields []string, line int) error {
	if d.minutes == 0 {
		return errors.New("no 200 record above this day names its meter")
	}
	date, err := time.Parse("20060102", field(fields, 1))
	if err != nil {
		return fmt.Errorf("%.20q is not a date like 20240131", field(fields, 1))
	}
	n := minutesInDay / d.minutes
	quality := field(fields, 2+n)
	if quality == "" || !strings.Contains("AEFNSV", quality[:1]) {
		return fmt.Errorf("a day of %d-minute intervals has %d values and then their quality, and this one has not", d.minutes, n)
	}
	d.day, d.open = make([]Interval, n), quality[0] == 'V'
	for i := range d.day {
		d.day[i] = Interval{Line: line, NMI: d.nmi, Channel: d.channel, Start: date.Add(time.Duration(i*d.minutes) * time.Minute), Value: fields[2+i]}
		d.day[i].setQuality(quality)
	}
	return nil
}

func (d *Decoder) qualify(fields []string) error {
	if d.day == nil { // the day was bad, and has been told
		return nil
	}
	first, _ := strconv.Atoi(field(fields, 1))
	last, _ := strconv.Atoi(field(fields, 2))
	if first < 1 || last < first || last > len(d.day) || field(fields, 3) == "" {
		return fmt.Errorf("a 400 record needs two intervals from 1 to %d, and their quality", len(d.day))
	}
	for i := first - 1; i < last; i++ {
		d.day[i].setQuality(fields[3])
	}
	return nil
}

func (i *Interval) setQuality(quality string) {
	i.Quality = quality
	switch quality {
	case "A":
		i.Quality = ""
	case "N": // the zero that stands there was never measured
		i.Value = ""
	}
}
