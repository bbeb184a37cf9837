package port

import (
	"cmp"
	"fmt"
	"slices"

	"meshnode/internal/input/meter"
)

// A mode is a serial line's speed and framing.
type mode struct {
	baud    int
	framing string // data bits, parity and stop bits, as in 8N1
}

func (m mode) String() string { return fmt.Sprint(m.baud, " ", m.framing) }

// usual are the modes of meters that send unasked, the fastest first. 7E1 is as
// long on the wire as 8N1, and the decoders of text take its parity off.
var usual = []struct {
	mode
	families []meter.Family
}{
	{mode{115200, "8N1"}, []meter.Family{meter.P1, meter.DLMS}},
	{mode{9600, "8N1"}, []meter.Family{meter.P1, meter.DLMS, meter.SML, meter.TIC}},
	{mode{2400, "8E1"}, []meter.Family{meter.DLMS}},
	{mode{2400, "8N1"}, []meter.Family{meter.DLMS}},
	{mode{1200, "8N1"}, []meter.Family{meter.TIC}},
}

// modes returns those that are worth listening in.
func (s Source) modes() (modes []mode) {
	if s.Family == meter.IEC {
		return []mode{s.askingMode()}
	}
	for _, u := range usual {
		m := mode{cmp.Or(s.Baud, u.baud), cmp.Or(s.Framing, u.framing)}
		if (s.Family == "" || slices.Contains(u.families, s.Family)) && !slices.Contains(modes, m) {
			modes = append(modes, m)
		}
	}
	// At a given speed, the framing that is usual there comes first.
	if i := slices.Index(modes, mode{2400, "8E1"}); s.Baud != 0 && i > 0 {
		modes[0], modes[i] = modes[i], modes[0]
	}
	return modes
}

// A sample is what has been heard in one mode without a sound frame. It shows a
// wrong speed sooner than waiting for a slow meter's next frames would.
type sample struct{ bytes, lively, binary int }

func (s *sample) add(b []byte) {
	for _, c := range b {
		// A slower meter's bits are each sampled several times, so none stands alone.
		edges := c ^ c<<1
		s.bytes++
		if edges&(edges>>1)&0x3f != 0 {
			s.lively++
		}
		c &= 0x7f
		if c < ' ' && c != '\r' && c != '\n' && c != '\t' {
			s.binary++
		}
	}
}

// garbled allows for two of the longest binary frames. Text may be longer, and padded.
func (s *sample) garbled() bool {
	return s.bytes >= 96 && s.lively < 6 || s.bytes >= 4<<10 && s.binary > s.bytes/8
}
