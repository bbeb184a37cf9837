package segment

import (
	"crypto/ed25519"
	"fmt"
	"math"

	"filippo.io/age"

	"meshnode/internal/ident"
	"meshnode/internal/segment/columns"
	"meshnode/node/reading"
)

// A Body is a segment that has yet to be numbered and signed.
type Body struct {
	count       int
	first, last int64 // Unix seconds
	flags       byte
	payload     []byte
}

// Pack encodes readings, in order, as one body or as many as the limits call
// for, sealed if there are recipients. If one is not valid, it packs none.
// It keeps no reference to its arguments and is safe for concurrent use.
func Pack(readings []reading.Reading, sealTo []age.Recipient) ([]Body, error) {
	for i := range readings {
		if err := readings[i].Validate(); err != nil {
			return nil, fmt.Errorf("reading %d: %w", i+1, err)
		}
	}
	var bodies []Body
	for len(readings) > 0 {
		body, err := packSome(readings[:columns.Fit(readings)], sealTo)
		if err != nil {
			return nil, err
		}
		bodies, readings = append(bodies, body), readings[body.count:]
	}
	return bodies, nil
}

// packSome packs as many of the readings as fit a segment, or nearly.
func packSome(readings []reading.Reading, sealTo []age.Recipient) (Body, error) {
	for {
		b := Body{count: len(readings)}
		b.first, b.last = bounds(readings)
		b.payload = columns.Encode(readings, b.first)
		if len(sealTo) > 0 {
			sealed, err := seal(b.payload, sealTo)
			if err != nil {
				return Body{}, fmt.Errorf("sealing a segment: %w", err)
			}
			b.payload, b.flags = sealed, flagSealed
		}
		if len(b.payload) <= maxPayloadBytes {
			return b, nil
		}
		if b.count == 1 {
			return Body{}, fmt.Errorf("one reading sealed to %d recipients does not fit a segment of %d bytes", len(sealTo), MaxBytes)
		}
		share := int64(b.count) * int64(maxPayloadBytes*9/10) / int64(len(b.payload))
		readings = readings[:max(1, share)]
	}
}

// bounds returns the whole Unix seconds that enclose the readings' times.
func bounds(readings []reading.Reading) (first, last int64) {
	first, last = math.MaxInt64, math.MinInt64
	for i := range readings {
		t := readings[i].Time
		second := t.Unix()
		first, last = min(first, second), max(last, second+int64(min(t.Nanosecond(), 1)))
	}
	return first, last
}

// Sign returns the encoded segment.
func (b Body) Sign(key ed25519.PrivateKey, run, seq uint64) []byte {
	return b.SignBy(ident.Key{Private: key, Scheme: ident.Ed25519{}}, run, seq)
}
