package frame

// A CRC is a kind of reflected 16-bit checksum.
type CRC struct {
	table *[256]uint16
	flip  uint16 // of the register, before and after
}

// The checksums that meters use.
var (
	ARC    = CRC{table: crcTable(0xa001)}
	Kermit = CRC{table: crcTable(0x8408)}
	X25    = CRC{table: Kermit.table, flip: 0xffff}
)

// Sum returns the checksum of b.
func (c CRC) Sum(b []byte) uint16 {
	crc := c.flip
	for _, next := range b {
		crc = crc>>8 ^ c.table[byte(crc)^next]
	}
	return crc ^ c.flip
}

// Ends reports whether b ends in the checksum of the rest of it, low byte first.
func (c CRC) Ends(b []byte) bool {
	n := len(b) - 2
	return n >= 0 && c.Sum(b[:n]) == uint16(b[n])|uint16(b[n+1])<<8
}

func crcTable(polynomial uint16) *[256]uint16 {
	var table [256]uint16
	for i := range table {
		crc := uint16(i)
		for range 8 {
			crc = crc>>1 ^ polynomial*(crc&1)
		}
		table[i] = crc
	}
	return &table
}
