package household

import (
	"fmt"
	"iter"
	"time"
)

// Telegrams gives the DSMR 5 telegrams of one three-phase home without end, one
// for each second from start. The meter stays on Central European winter time.
// Each telegram is the caller's to keep.
func Telegrams(seed uint64, start time.Time) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		m := newMeter(seed)
		for t := start.In(time.FixedZone("W", 3600)); ; t = t.Add(time.Second) {
			m.advance(t)
			if !yield(m.telegram(t)) {
				return
			}
		}
	}
}

// A meter measures a home on three phases and two tariffs.
type meter struct {
	*home
	id        string
	tariff    int      // 1 at night, 2 by day
	joules    [2]int64 // by tariff
	power     [3]int64 // watts, by phase
	decivolts [3]int64
}

func newMeter(seed uint64) *meter {
	m := &meter{home: newHome(seed), id: fmt.Sprintf("E%016d", seed%1e16)}
	for i := range m.joules {
		m.joules[i] = m.random.Int64N(9000 * 3600_000)
	}
	for i := range m.decivolts {
		m.decivolts[i] = 2270 + m.random.Int64N(100)
	}
	return m
}

func (m *meter) advance(t time.Time) {
	m.tariff = 1
	if t.Hour() >= 7 && t.Hour() < 23 {
		m.tariff = 2
	}
	watts := m.watts(t, time.Second)
	m.joules[m.tariff-1] += watts
	m.power = [3]int64{watts - m.appliance - m.standing/4, m.standing / 4, m.appliance}
	for i, v := range m.decivolts {
		m.decivolts[i] = min(max(v+m.random.Int64N(3)-1, 2250), 2400)
	}
}

func (m *meter) telegram(t time.Time) []byte {
	b := make([]byte, 0, 1024)
	line := func(format string, args ...any) { b = append(fmt.Appendf(b, format, args...), "\r\n"...) }
	kw := func(watts int64) string { return fmt.Sprintf("%02d.%03d*kW", watts/1000, watts%1000) }
	phases := func(c int, rest string, value func(phase int) string) {
		for phase := range m.power {
			line("1-0:%d.%s(%s)", c+20*phase, rest, value(phase))
		}
	}
	line("/SIM5\\2HOUSEHOLD\r\n")
	line("1-3:0.2.8(50)")
	line("0-0:1.0.0(%s)", t.Format("060102150405W"))
	line("0-0:96.1.1(%X)", m.id)
	for i, joules := range m.joules {
		line("1-0:1.8.%d(%06d.%03d*kWh)", i+1, joules/3600_000, joules/3600%1000)
	}
	line("1-0:2.8.1(000000.000*kWh)")
	line("1-0:2.8.2(000000.000*kWh)")
	line("0-0:96.14.0(%04d)", m.tariff)
	line("1-0:1.7.0(%s)", kw(m.power[0]+m.power[1]+m.power[2]))
	line("1-0:2.7.0(%s)", kw(0))
	line("0-0:96.7.21(00002)")
	line("0-0:96.7.9(00001)")
	line("1-0:99.97.0(1)(0-0:96.7.19)(200209031105W)(0000000412*s)")
	phases(32, "32.0", func(int) string { return "00002" })
	phases(32, "36.0", func(int) string { return "00000" })
	line("0-0:96.13.0()")
	phases(32, "7.0", func(p int) string { return fmt.Sprintf("%03d.%d*V", m.decivolts[p]/10, m.decivolts[p]%10) })
	phases(31, "7.0", func(p int) string { return fmt.Sprintf("%03d*A", 10*m.power[p]/m.decivolts[p]) })
	phases(21, "7.0", func(p int) string { return kw(m.power[p]) })
	phases(22, "7.0", func(int) string { return kw(0) })
	b = append(b, '!')
	line("%04X", checksum(b))
	return b
}

// checksum is CRC-16/ARC. It is not shared with the decoder, so that each tests the other.
func checksum(b []byte) (crc uint16) {
	for _, c := range b {
		crc ^= uint16(c)
		for range 8 {
			crc = crc>>1 ^ 0xa001*(crc&1)
		}
	}
	return crc
}
