package nem12

import (
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode"
)

// The fields of a 250 record. A read's time and quality follow it.
const (
	nmiField       = 1
	suffixField    = 4
	serialField    = 6
	directionField = 7
	previousField  = 8
	currentField   = 13
	quantityField  = 18
	unitField      = 19
)

// readRegister gives a 250 record's two reads, and the quantity between them at the time of the first.
// They stay apart so that a read which ends one record and starts the next is one reading.
func (d *Decoder) readRegister(fields []string, line int) error {
	d.nmi, d.minutes, d.Registers = field(fields, nmiField), 0, true
	name := field(fields, suffixField)
	// A comma in a number would move its last digits to the unit's place.
	hasUnit := strings.IndexFunc(field(fields, unitField), unicode.IsLetter) == 0
	if d.nmi == "" || name == "" || !hasUnit {
		return errors.New("a 250 record needs an NMI, a suffix, two reads with their times, a quantity and its unit")
	}
	if fields[directionField] == "I" { // the market's import is the customer's export
		name += " to grid"
	}
	inUnit := " (" + unit(fields[unitField]) + ")"
	var reads [2]Interval
	for n, at := range []int{previousField, currentField} {
		taken, err := parseReadTime(fields[at+1])
		if err != nil {
			return err
		}
		reads[n] = Interval{
			Line: line, NMI: d.nmi, Serial: fields[serialField],
			Channel: name + " register" + inUnit, Start: taken, Value: fields[at],
		}
		reads[n].setQuality(fields[at+2])
	}
	used := Interval{Line: line, NMI: d.nmi, Channel: name + inUnit, Start: reads[0].Start, Value: fields[quantityField]}
	used.setQuality(fields[currentField+2])
	d.ready = append(d.ready, reads[0], used, reads[1])
	return nil
}

// parseReadTime also takes a time whose seconds, or whose time of day, a retailer has left off.
func parseReadTime(text string) (time.Time, error) {
	for _, layout := range []string{"20060102150405", "200601021504", "20060102"} {
		if t, err := time.Parse(layout, text); err == nil {
			return t, nil
		}
	}
	return time.Time{}, fmt.Errorf("%.20q is not a time like 20240131093000", text)
}
