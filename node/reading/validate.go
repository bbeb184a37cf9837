package reading

import (
	"errors"
	"fmt"
	"unicode/utf8"
)

// Validate says why r cannot be stored, or returns nil.
func (r *Reading) Validate() error {
	if err := checkName("the meter's name", r.Meter); err != nil {
		return err
	}
	if y := r.Time.UTC().Year(); y < 1900 || y > 2200 {
		return fmt.Errorf("the year %d is outside 1900 to 2200", y)
	}
	if len(r.Values) == 0 {
		return errors.New("no values")
	}
	if len(r.Values) > MaxValues {
		return fmt.Errorf("%d values, and the limit is %d", len(r.Values), MaxValues)
	}
	size := len(r.Meter)
	for i, v := range r.Values {
		if err := v.validate(); err != nil {
			return err
		}
		for _, earlier := range r.Values[:i] {
			if earlier.Name == v.Name {
				return fmt.Errorf("two values are named %q", v.Name)
			}
		}
		size += len(v.Name) + len(v.Text)
	}
	if size > MaxBytes {
		return fmt.Errorf("the reading has %d bytes, and the limit is %d", size, MaxBytes)
	}
	return nil
}

func (v Value) validate() error {
	if err := checkName("a value's name", v.Name); err != nil {
		return err
	}
	var ok bool
	switch v.Kind {
	case Number:
		ok = IsNumber(v.Text)
	case Text:
		ok = utf8.ValidString(v.Text)
	case Bool:
		ok = v.Text == "true" || v.Text == "false"
	case Null:
		ok = v.Text == ""
	}
	if !ok {
		return fmt.Errorf("value %q: %.40q is not of its kind", v.Name, v.Text)
	}
	return nil
}

func checkName(what, name string) error {
	switch {
	case name == "":
		return fmt.Errorf("%s is empty", what)
	case len(name) > MaxNameBytes:
		return fmt.Errorf("%s has %d bytes, and the limit is %d", what, len(name), MaxNameBytes)
	case !utf8.ValidString(name):
		return fmt.Errorf("%s is not UTF-8", what)
	}
	return nil
}

// IsNumber reports whether s is a number by JSON's grammar.
func IsNumber(s string) bool {
	i := 0
	digits := func() int {
		start := i
		for i < len(s) && s[i]-'0' < 10 {
			i++
		}
		return i - start
	}
	if i < len(s) && s[i] == '-' {
		i++
	}
	if n := digits(); n == 0 || n > 1 && s[i-n] == '0' {
		return false
	}
	if i < len(s) && s[i] == '.' {
		i++
		if digits() == 0 {
			return false
		}
	}
	if i < len(s) && s[i]|0x20 == 'e' {
		i++
		if i < len(s) && (s[i] == '+' || s[i] == '-') {
			i++
		}
		if digits() == 0 {
			return false
		}
	}
	return i == len(s)
}
