package obis

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"meshnode/node/reading"
)

// Values gathers the values of one reading.
type Values []reading.Value

// Add numbers a name that is taken, so that neither value is lost.
func (v *Values) Add(name string, kind reading.Kind, text string) {
	unique := name
	// Past the limit the reading is refused anyway.
	for n := len(*v) + 1; len(*v) <= reading.MaxValues && v.has(unique); n++ {
		unique = name + "#" + strconv.Itoa(n)
	}
	*v = append(*v, reading.Value{Name: unique, Kind: kind, Text: text})
}

func (v *Values) has(name string) bool {
	return slices.ContainsFunc(*v, func(v reading.Value) bool { return v.Name == name })
}

// AddQuantity adds a number under a name that ends in its unit.
func (v *Values) AddQuantity(name, number, unit string) {
	if unit != "" {
		name += "_" + strings.ToLower(unit)
	}
	v.Add(name, reading.Number, number)
}

// AddUnnamed adds a number under its code, and its unit as a value beside it.
func (v *Values) AddUnnamed(code, number, unit string) {
	v.Add(code, reading.Number, number)
	if unit != "" {
		v.Add(code+UnitSuffix, reading.Text, unit)
	}
}

// UnitSuffix ends the name of the value that holds another's unit.
const UnitSuffix = "_unit"

// AddCoded adds a number under its code's name, if it has one.
func (v *Values) AddCoded(code, number, unit string) {
	if name := Name(code); name != "" {
		v.AddQuantity(name, number, unit)
	} else {
		v.AddUnnamed(code, number, unit)
	}
}

// Code writes the six bytes of a code as telegrams do.
func Code(b [6]byte) string {
	code := fmt.Sprintf("%d-%d:%d.%d.%d", b[0], b[1], b[2], b[3], b[4])
	if b[5] != 255 {
		code += "*" + strconv.Itoa(int(b[5]))
	}
	return code
}

// Printable reports whether s is plain ASCII text.
func Printable(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r < ' ' || r > '~' })
}

// Text returns a string of bytes as it is, or in hexadecimal if it is not text.
func Text(b []byte) string {
	if text := strings.TrimRight(string(b), "\x00"); text != "" && Printable(text) {
		return text
	}
	return hex.EncodeToString(b)
}

// Scale multiplies a decimal number by a power of ten, by moving its point.
func Scale(number string, scaler int8) string {
	sign := ""
	if rest, negative := strings.CutPrefix(number, "-"); negative {
		sign, number = "-", rest
	}
	whole, fraction, _ := strings.Cut(number, ".")
	digits, places := whole+fraction, len(fraction)-int(scaler)
	if places < 0 {
		digits, places = digits+strings.Repeat("0", -places), 0
	}
	digits = strings.TrimLeft(digits, "0")
	digits = strings.Repeat("0", max(0, places+1-len(digits))) + digits
	if places == 0 {
		return sign + digits
	}
	return sign + digits[:len(digits)-places] + "." + digits[len(digits)-places:]
}

// Integer writes a big-endian integer of one to eight bytes in decimal.
func Integer(b []byte, signed bool) string {
	var n uint64
	for _, c := range b {
		n = n<<8 | uint64(c)
	}
	if spare := 64 - 8*len(b); signed {
		return strconv.FormatInt(int64(n<<spare)>>spare, 10)
	}
	return strconv.FormatUint(n, 10)
}

// numberedUnits are those of IEC 62056-6-2, which DLMS and SML share.
var numberedUnits = map[byte]string{4: "d", 5: "h", 6: "min", 7: "s", 8: "deg", 9: "C", 13: "m3", 14: "m3",
	15: "m3ph", 16: "m3ph", 19: "L", 20: "kg", 23: "Pa", 24: "bar", 25: "J", 27: "W", 28: "VA", 29: "var",
	30: "Wh", 31: "VAh", 32: "varh", 33: "A", 35: "V", 44: "Hz", 52: "K", 56: "percent",
	0: "", 254: "", 255: ""}

// NumberedUnit names the unit that a binary protocol sends as a number.
func NumberedUnit(n byte) string {
	if unit, known := numberedUnits[n]; known {
		return unit
	}
	return "unit" + strconv.Itoa(int(n))
}

var spellings = func() map[string]string {
	m := map[string]string{}
	for unit := range strings.FieldsSeq(`W kW Wh kWh MWh J MJ GJ VA kVA VAh kVAh var kvar varh kvarh
		V A Hz m3 dm3 m3ph L s min h d deg percent`) {
		m[strings.ToLower(unit)] = unit
	}
	return m
}()

// Unit returns the usual spelling of a unit that meters send, in any case, or "".
func Unit(sent string) string { return spellings[strings.ToLower(sent)] }
