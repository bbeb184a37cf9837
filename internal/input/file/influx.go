package file

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"meshnode/node/reading"
)

// An influxDecoder reads line protocol with times in nanoseconds. The meter is
// the tag "meter", and other tags are kept as values.
type influxDecoder struct {
	*input
	values []reading.Value
	// collected means that collect wrote the line. Only then do its tags, escapes
	// and list of nulls mean more than they do to InfluxDB.
	collected bool
	metered   bool // some line has named its meter
}

func (d *influxDecoder) next(r *row) error {
	text, err := d.nextLine(r)
	if err == nil && r.err == nil {
		r.err = d.reading(r, text)
	}
	return err
}

func (d *influxDecoder) reading(r *row, text string) error {
	d.values, r.Meter, d.collected = d.values[:0], "", writtenByCollect(text)
	measurement, text := d.cutName(text, ", ")
	if measurement != "reading" {
		d.values = append(d.values, reading.Value{Name: "measurement", Kind: reading.Text, Text: measurement})
	}
	for strings.HasPrefix(text, ",") && len(d.values) <= reading.MaxValues {
		var key, value string
		if key, text = d.cutName(text[1:], ", ="); !strings.HasPrefix(text, "=") {
			return fmt.Errorf("tag %.40q has no value", key)
		}
		switch value, text = d.cutName(text[1:], ", ="); {
		case key == cmp.Or(d.MeterColumn, "meter"):
			r.Meter, d.metered = value, true
		case d.collected && (key == "hub" || key == "hub_id" || key == "repeat"):
		default:
			d.values = append(d.values, reading.Value{Name: key, Kind: reading.Text, Text: value})
		}
	}
	for separator := " "; strings.HasPrefix(text, separator) && len(d.values) <= reading.MaxValues; separator = "," {
		var err error
		if text, err = d.field(text[1:]); err != nil {
			return err
		}
	}
	if len(d.values) > reading.MaxValues {
		return fmt.Errorf("the reading has more than the limit of %d values", reading.MaxValues)
	}
	nanos, err := strconv.ParseInt(strings.TrimPrefix(text, " "), 10, 64)
	// Seconds, milliseconds or microseconds would fall in the first weeks of 1970.
	if err != nil || nanos > 1e8 && nanos < 1e16 && measurement != "reading" {
		return fmt.Errorf("expected a time in nanoseconds at %.40q", text)
	}
	if r.Meter == "" {
		r.Meter = d.missingMeter(d.metered)
		if r.Meter == "" {
			return errNoMeter
		}
	}
	r.Time, r.Values = time.Unix(0, nanos).UTC(), d.own(d.values)
	return nil
}

// writtenByCollect reports whether a line starts with collect's measurement and its two tags.
func writtenByCollect(text string) bool {
	d := influxDecoder{collected: true} // it encodes letters of the measurement to keep types apart
	measurement, rest := d.cutName(text, ", ")
	if measurement != "reading" || !strings.HasPrefix(rest, ",hub=") {
		return false
	}
	_, rest = d.cutName(rest[1:], ", ")
	return strings.HasPrefix(rest, ",hub_id=")
}

var (
	influxUnescapes    = strings.NewReplacer(`\\`, `\`, `\"`, `"`)
	collectedUnescapes = strings.NewReplacer(`\\`, `\`, `\"`, `"`, `\n`, "\n", `\r`, "\r")
)

func (d *influxDecoder) field(text string) (rest string, err error) {
	nulls := d.collected && strings.HasPrefix(text, `nulls="`)
	name, text := d.cutName(text, ", =")
	text, ok := strings.CutPrefix(text, "=")
	if !ok {
		return "", fmt.Errorf("field %.40q has no value", name)
	}
	v := reading.Value{Name: name}
	if strings.HasPrefix(text, `"`) {
		end := 1
		for ; end < len(text) && text[end] != '"'; end++ {
			if text[end] == '\\' {
				end++
			}
		}
		if end >= len(text) {
			return "", errors.New("a string is opened and not closed")
		}
		unescapes := influxUnescapes
		if d.collected {
			unescapes = collectedUnescapes
		}
		v.Kind, v.Text, rest = reading.Text, unescapes.Replace(text[1:end]), text[end+1:]
	} else {
		end := strings.IndexAny(text, ", ")
		if end < 0 {
			end = len(text)
		}
		v.Text, rest = text[:end], text[end:]
		switch v.Text {
		case "t", "T", "true", "True", "TRUE":
			v.Kind, v.Text = reading.Bool, "true"
		case "f", "F", "false", "False", "FALSE":
			v.Kind, v.Text = reading.Bool, "false"
		default:
			v.Text = strings.TrimRight(v.Text, "iu")
			if !reading.IsNumber(v.Text) { // such as .5 or 1.
				v.Text = cmp.Or(respell(strings.TrimSuffix(v.Text, "."), '.'), v.Text)
			}
		}
	}
	if !nulls {
		d.values = append(d.values, v)
		return rest, nil
	}
	for list := "," + v.Text; list != "" && len(d.values) <= reading.MaxValues; {
		name, list = d.cutName(list[1:], ", =")
		d.values = append(d.values, reading.Value{Name: name, Kind: reading.Null})
	}
	return rest, nil
}

// cutName reads up to one of the ends, undoing escapes.
func (d *influxDecoder) cutName(text, ends string) (name, rest string) {
	end := strings.IndexAny(text, `, =\%`)
	if end < 0 {
		return text, ""
	}
	if strings.IndexByte(ends, text[end]) >= 0 {
		return text[:end], text[end:]
	}
	b := []byte(text[:end])
	for ; end < len(text) && strings.IndexByte(ends, text[end]) < 0; end++ {
		c, after := text[end], text[end+1:]
		if c == '\\' && strings.IndexAny(after, ends) == 0 {
			c = after[0]
			end++
		} else if c == '%' && d.collected && len(after) >= 2 && strings.Trim(after[:2], "0123456789ABCDEF") == "" {
			n, _ := strconv.ParseUint(after[:2], 16, 8)
			c = byte(n)
			end += 2
		}
		b = append(b, c)
	}
	return string(b), text[end:]
}
