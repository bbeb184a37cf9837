package api

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"meshnode/node/reading"
)

// A batch carries parsed readings from `put` to its hub, so that a file is
// parsed once. It is a version byte, the numbers of readings and of values, and
// then each reading: meter, seconds, nanoseconds, number of values, and for
// each value its name, kind and text. Numbers are varints, and texts have their
// length before them. An empty name means that of the reading before.
const batchVersion = 1

// Limits on a batch, well above what feed.Cut makes.
const (
	maxBatchBytes    = 4 << 20
	maxBatchReadings = 32 << 10
	maxBatchValues   = 128 << 10
)

// encodeBatch takes valid readings.
func encodeBatch(rs []reading.Reading) []byte {
	values := 0
	for i := range rs {
		values += len(rs[i].Values)
	}
	b := append(make([]byte, 0, 16+10*len(rs)+12*values), batchVersion)
	number := func(n int) { b = binary.AppendUvarint(b, uint64(n)) }
	text := func(s string) { b = append(binary.AppendUvarint(b, uint64(len(s))), s...) }
	number(len(rs))
	number(values)
	last := new(reading.Reading)
	for i := range rs {
		r := &rs[i]
		if r.Meter == last.Meter {
			text("")
		} else {
			text(r.Meter)
		}
		b = binary.AppendVarint(b, r.Time.Unix())
		number(r.Time.Nanosecond())
		number(len(r.Values))
		for j, v := range r.Values {
			if j < len(last.Values) && v.Name == last.Values[j].Name {
				v.Name = ""
			}
			text(v.Name)
			number(int(v.Kind))
			text(v.Text)
		}
		last = r
	}
	return b
}

var errMalformedBatch = errors.New("the batch is malformed")

// decodeBatch returns valid readings, or none.
func decodeBatch(b []byte) ([]reading.Reading, error) {
	if len(b) == 0 {
		return nil, errMalformedBatch
	}
	if b[0] != batchVersion {
		return nil, fmt.Errorf("the batch has the unknown version %d: this hub reads version %d", b[0], batchVersion)
	}
	c := cursor{bytes: b, whole: string(b), at: 1}
	rs := make([]reading.Reading, c.number(min(maxBatchReadings, len(b))))
	values := make([]reading.Value, c.number(min(maxBatchValues, len(b))))
	last := new(reading.Reading)
	for i := range rs {
		r := &rs[i]
		r.Meter = c.text()
		if r.Meter == "" {
			r.Meter = last.Meter
		}
		r.Time = time.Unix(c.signed(), int64(c.number(1e9-1))).UTC()
		n := c.number(len(values))
		r.Values, values = values[:n:n], values[n:]
		for j := range r.Values {
			v := &r.Values[j]
			v.Name = c.text()
			if v.Name == "" && j < len(last.Values) {
				v.Name = last.Values[j].Name
			}
			v.Kind, v.Text = reading.Kind(c.number(255)), c.text()
		}
		if c.failed {
			break
		}
		if err := r.Validate(); err != nil {
			return nil, fmt.Errorf("reading %d: %w", i+1, err)
		}
		last = r
	}
	if c.failed || c.at != len(b) || len(values) != 0 {
		return nil, errMalformedBatch
	}
	return rs, nil
}

// A cursor cuts every text from one string, to spare the hub an allocation for each.
type cursor struct {
	bytes  []byte
	whole  string
	at     int
	failed bool
}

func (c *cursor) number(limit int) int {
	x, n := binary.Uvarint(c.bytes[c.at:])
	if n <= 0 || x > uint64(limit) {
		c.failed = true
		return 0
	}
	c.at += n
	return int(x)
}

func (c *cursor) signed() int64 {
	x, n := binary.Varint(c.bytes[c.at:])
	c.failed = c.failed || n <= 0
	c.at += max(n, 0)
	return x
}

func (c *cursor) text() string {
	n := c.number(len(c.whole))
	if n > len(c.whole)-c.at {
		c.failed = true
		return ""
	}
	c.at += n
	return c.whole[c.at-n : c.at]
}
