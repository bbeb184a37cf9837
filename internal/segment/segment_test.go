package segment

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"filippo.io/age"

	"meshnode/internal/ident"
	"meshnode/node/reading"
)

var (
	key  = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	noon = time.Date(2024, 5, 1, 12, 0, 0, 0, time.UTC)
)

func number(name, text string) reading.Value { return reading.Value{Name: name, Text: text} }

func pack(t testing.TB, readings []reading.Reading, to ...age.Recipient) (segments []Segment) {
	t.Helper()
	bodies, err := Pack(readings, to)
	if err != nil {
		t.Fatal(err)
	}
	for i, body := range bodies {
		s, err := Parse(body.Sign(key, 7, uint64(i)))
		if err != nil {
			t.Fatal(err)
		}
		segments = append(segments, s)
	}
	return segments
}

// roundTrip checks that the readings come back, and returns the bytes they took.
// inBatches spoils each batch once it has a copy, as a caller may.
func inBatches(t testing.TB, decoder *Decoder, s Segment) (readings []reading.Reading) {
	t.Helper()
	batches, err := decoder.Batches(s, nil)
	if err != nil {
		t.Fatal(err)
	}
	for batch := range batches {
		for _, r := range batch {
			values := r.Values
			r.Values = slices.Clone(values)
			readings = append(readings, r)
			clear(values)
		}
		clear(batch)
	}
	return readings
}

func roundTrip(t testing.TB, want []reading.Reading) (size int) {
	t.Helper()
	var decoder Decoder
	var got []reading.Reading
	for _, s := range pack(t, want) {
		part, err := s.Readings(nil)
		if err := errors.Join(err, s.Verify()); err != nil {
			t.Fatal(err)
		}
		if batched := inBatches(t, &decoder, s); !reflect.DeepEqual(batched, part) {
			t.Fatalf("in batches:\n got %.300v\nwant %.300v", batched, part)
		}
		got, size = append(got, part...), size+len(s.Bytes())
	}
	if len(got) != len(want) {
		t.Fatalf("%d readings came back of %d", len(got), len(want))
	}
	for i, w := range want {
		w.Time, w.Received = w.Time.UTC(), w.Received.Truncate(time.Second).UTC()
		if !reflect.DeepEqual(got[i], w) {
			t.Fatalf("reading %d:\n got %.300v\nwant %.300v", i, got[i], w)
		}
	}
	return size
}

// withChecksum mends the checksum of an altered segment.
func withChecksum(b []byte) []byte {
	b = bytes.Clone(b[:max(0, len(b)-checksumBytes)])
	return binary.BigEndian.AppendUint32(b, checksum(b))
}

func randomNumber(r *rand.Rand, style int) string {
	digits := func(n int) string {
		b := make([]byte, n)
		for i := range b {
			b[i] = "00099123456789"[r.IntN(14)]
		}
		return string(b)
	}
	switch style {
	case 0:
		return fmt.Sprintf("%d.%03d", r.IntN(3), r.IntN(1000))
	case 1:
		return fmt.Sprint(float64(float32(r.IntN(4000)-2000) / 1000))
	case 2:
		odd := strings.Fields("0 -0 -0.0 0.0 1e5 1E-7 234.840 999999999999999999 -999999999999999999 9223372036854775807 " +
			"-9223372036854775808 0.000000000000000001 0.0000000000000000001 0.999999999999999999 1.9220001 1.9219999")
		return odd[r.IntN(len(odd))]
	case 3:
		s := []string{"", "-"}[r.IntN(2)] + []string{"0", "1" + digits(r.IntN(21))}[r.IntN(2)]
		if r.IntN(3) > 0 {
			s += "." + digits(1+r.IntN(21))
		}
		return s
	case 4:
		return "42.10"
	}
	return randomNumber(r, max(0, r.IntN(40)-35))
}

func randomReadings(r *rand.Rand) []reading.Reading {
	words := []string{"kwh", "tariff", "value", "é", "a-12345 b:6789Z", "a-12345 c", "\x00", "2024-05-01T12:00:00Z"}
	styles, shapes, unit := r.Perm(len(words)), 1+r.IntN(5), []int64{1, 1e3, 1e6, 1e9}[r.IntN(4)]
	readings := make([]reading.Reading, 1+r.IntN(1<<r.IntN(9)))
	for i := range readings {
		shape := r.IntN(shapes)
		x := reading.Reading{Meter: words[shape/2], Time: noon.Add(time.Duration(i)*time.Second + time.Duration(r.Int64N(3)*unit))}
		if r.IntN(50) == 0 {
			x.Time = time.Unix(earliest+r.Int64N(latest-earliest), r.Int64N(1e9))
		}
		if shapes%2 == 0 {
			x.Received = x.Time.Add(time.Duration(r.Int64N(3e9)))
		}
		for f := shape; f < len(words); f += 1 + shape {
			v := reading.Value{Name: words[f], Kind: reading.Kind(max(0, styles[f]-4))}
			if r.IntN(200) == 0 || styles[f] == 5 && shape > 0 {
				v.Kind = reading.Number
			}
			v.Text = []string{randomNumber(r, styles[f]), strings.Repeat(words[r.IntN(len(words))], r.IntN(3)),
				fmt.Sprint(r.IntN(2) == 0), ""}[v.Kind]
			x.Values = append(x.Values, v)
		}
		readings[i] = x
	}
	return readings
}

func TestAnyReadingsComeBack(t *testing.T) {
	for seed := range uint64(1000) {
		roundTrip(t, randomReadings(rand.New(rand.NewPCG(seed, 0))))
	}
	roundTrip(t, []reading.Reading{
		{Meter: "m", Time: time.Unix(earliest, 0), Received: time.Unix(1<<62, 0), Values: []reading.Value{number("a", "1")}},
		{Meter: "m", Time: time.Unix(latest, -1), Received: time.Unix(-1<<62, 0), Values: []reading.Value{number("a", strings.Repeat("7", 40))}},
	})
}

func TestLargeBatchesAreSplit(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 0))
	noise := func(n int) string {
		b := make([]byte, n)
		for i := range b {
			b[i] = byte(r.IntN(128))
		}
		return string(b)
	}
	var wide []reading.Value
	for i := range reading.MaxValues {
		wide = append(wide, number(fmt.Sprint("f", i), "1"))
	}
	for name, c := range map[string]struct {
		n      int
		values func() []reading.Value
	}{
		"many readings": {20000, func() []reading.Value { return wide[:1] }},
		"many values":   {33, func() []reading.Value { return wide }},
		"noise": {12, func() []reading.Value {
			return []reading.Value{{Name: "t", Kind: reading.Text, Text: noise(reading.MaxBytes - 2)}}
		}},
		"repeats": {40, func() []reading.Value { return []reading.Value{number("n", strings.Repeat("1", 60000))} }},
	} {
		t.Run(name, func(t *testing.T) {
			readings := make([]reading.Reading, c.n)
			for i := range readings {
				readings[i] = reading.Reading{Meter: "m", Time: noon.Add(time.Duration(i)), Values: c.values()}
			}
			roundTrip(t, readings)
			if len(pack(t, readings)) < 2 {
				t.Error("one segment holds it all")
			}
		})
	}
}

func TestInvalidReadingIsNamed(t *testing.T) {
	readings := append(golden(), reading.Reading{Meter: "m", Time: noon, Values: []reading.Value{number("a", "01")}})
	if bodies, err := Pack(readings, nil); bodies != nil || err == nil || !strings.Contains(err.Error(), fmt.Sprint("reading ", len(readings))) {
		t.Errorf("got %v, %v", bodies, err)
	}
}

// golden uses every part of the format.
func golden() (readings []reading.Reading) {
	for i, kwh := range strings.Fields("1.966 1.9220001 0.8 0.81 -0 1e5 0.7949999 2 0.250") {
		at := noon.Add(time.Duration(i) * 30 * time.Minute)
		readings = append(readings, reading.Reading{Meter: "house-000123", Time: at, Received: noon, Values: []reading.Value{number("kwh", kwh)}})
		if i%4 == 0 {
			readings = append(readings, reading.Reading{Meter: "house-plug", Time: at.Add(250 * time.Millisecond), Received: at, Values: []reading.Value{
				number("voltage_l1_v", fmt.Sprintf("23%d.0", i)), {Name: "mode", Kind: reading.Text, Text: []string{"día", "night"}[i/8]},
				{Name: "on", Kind: reading.Bool, Text: fmt.Sprint(i == 4)}, {Name: "fault", Kind: reading.Null},
			}})
		}
	}
	return readings
}

// goldenBytes are on users' disks: they must decode like this for good.
const goldenBytes = `
	01003b6a27bcceb6a42d62a3a8d02a6f0d73653215771de243a63ac048a18b59da290000000000000007000cc0daf2ce
	0ec170fed4a9d3ff0140107e0020108e90437bab9b2bab0010324342d8b321b97e8878010e230d821d502d80abe54440
	0886c90aa724a66cc54ef92cc3c0b1d59d0d0d8409438fa228058b1f7148087186697b232bd30c4336dc1a96e3dcd2ce
	d0e8fe4ec89b1bf93dc79985d5b1d151804d2a561b95b1ccd290bcce663340926b35d667c0b9089ace43940273d2876d
	c605691cb2da725f0bd47ca9ffbe04e517e778c5889517be3c10ccf9063c030bd48b5edb`

func TestGolden(t *testing.T) {
	want, err := hex.DecodeString(strings.Join(strings.Fields(goldenBytes), ""))
	if got := pack(t, golden())[0].Bytes(); err != nil || !bytes.Equal(got, want) {
		t.Errorf("the encoding is now %x", got)
	}
	s, err := Parse(want)
	if err != nil {
		t.Fatal(err)
	}
	if h := (Header{Hub: ident.Of(key), Run: 7, Count: 12, First: noon, Last: noon.Add(4*time.Hour + time.Second)}); s.Header != h {
		t.Errorf("header %v, want %v", s.Header, h)
	}
	if got, err := s.Readings(nil); err != nil || s.Verify() != nil || !reflect.DeepEqual(got, golden()) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestEveryChangeIsNoticed(t *testing.T) {
	good := pack(t, golden())[0].Bytes()
	for i := range good {
		bad := bytes.Clone(good)
		bad[i] ^= 1 << (i % 8)
		for _, b := range [][]byte{bad, good[:i]} {
			if _, err := Parse(b); !errors.Is(err, ErrDamaged) {
				t.Errorf("damage at byte %d: %v", i, err)
			}
		}
		if s, err := Parse(withChecksum(bad)); err == nil && i < len(good)-checksumBytes && !errors.Is(s.Verify(), ErrSignature) {
			t.Errorf("the signature does not cover byte %d", i)
		}
	}
}

func TestUnknownVersionIsNamed(t *testing.T) {
	_, err := Parse(withChecksum([]byte{9, 0, 0, 0, 0, 0}))
	if !errors.Is(err, ErrVersion) || errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), "version 9") {
		t.Error(err)
	}
}

func TestHeaderMustAgreeWithPayload(t *testing.T) {
	for name, alter := range map[string]func(*Body){
		"time range": func(b *Body) { b.last-- },
		"count":      func(b *Body) { b.count++ },
		"extra byte": func(b *Body) { b.payload = append(b.payload, 0) },
		"cut":        func(b *Body) { b.payload = b.payload[:len(b.payload)-1] },
	} {
		bodies, _ := Pack(golden(), nil)
		alter(&bodies[0])
		s, _ := Parse(bodies[0].Sign(key, 1, 1))
		if _, err := s.Readings(nil); !errors.Is(err, ErrDamaged) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestSealing(t *testing.T) {
	var ids [3]*age.X25519Identity
	for i := range ids {
		ids[i], _ = age.GenerateX25519Identity()
	}
	open, s := pack(t, golden())[0], pack(t, golden(), ids[0].Recipient(), ids[1].Recipient())[0]
	want := open.Header
	want.Sealed = true
	if s.Header != want || s.Verify() != nil {
		t.Errorf("header %v, signature %v", s.Header, s.Verify())
	}
	for part := range slices.Chunk(open.payload[:len(open.payload)/8*8], 8) {
		if bytes.Contains(s.Bytes(), part) {
			t.Errorf("%x is in the clear", part)
		}
	}
	for _, wrong := range [][]age.Identity{nil, {ids[2]}} {
		if _, err := s.Readings(wrong); !errors.Is(err, ErrSealed) {
			t.Errorf("with %d wrong identities: %v", len(wrong), err)
		}
	}
	if got, err := s.Readings([]age.Identity{ids[2], ids[1]}); err != nil || !reflect.DeepEqual(got, golden()) {
		t.Errorf("got %v, %v", got, err)
	}
}

func FuzzSegment(f *testing.F) {
	f.Add(pack(f, golden())[0].Bytes())
	for seed := range uint64(12) {
		f.Add(pack(f, randomReadings(rand.New(rand.NewPCG(seed, 0))))[0].Bytes())
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		s, err := Parse(withChecksum(b))
		if err != nil {
			return
		}
		if readings, err := s.Readings(nil); err == nil {
			roundTrip(t, readings)
		}
	})
}

func FuzzNumbers(f *testing.F) {
	f.Add("1.966 1.9220001 -0.5 999999999999999999 0.000000000000000001")
	f.Fuzz(func(t *testing.T, texts string) {
		var readings []reading.Reading
		for text := range strings.FieldsSeq(texts) {
			if r := (reading.Reading{Meter: "m", Time: noon, Values: []reading.Value{number("n", text)}}); r.Validate() == nil {
				readings = append(readings, r)
			}
		}
		roundTrip(t, readings)
	})
}
