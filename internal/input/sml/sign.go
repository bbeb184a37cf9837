package sml

import (
	"strings"

	"meshnode/internal/input/obis"
)

// Bits of the FNN status word, which comes with the register 1.8.0.
const (
	statusMark = 0x04    // its lowest byte
	running    = 1 << 8  // the power is above the meter's threshold
	exporting  = 1 << 11 // in sum
)

const netPower = "1-0:16.7.0"

// exportBits has the bits of which one is set while a power is negative.
var exportBits = map[string]uint32{
	netPower: exporting, "1-0:36.7.0": exporting | 1<<12, "1-0:56.7.0": exporting | 1<<13, "1-0:76.7.0": exporting | 1<<14,
}

// mislabelsSign knows the DZG meters that send a power such as 356.24 W in too few bytes for the sign
// that they claim. The early DVS74 are known by the maker's ranges of serial numbers, from
// volkszaehler/libsml, pull request 136. Others give themselves away by a status word that says import.
func mislabelsSign(id, code string, value field, entries []field) bool {
	if !strings.HasPrefix(id, "1DZG") || exportBits[code] == 0 || len(value.bytes) > 3 {
		return false
	}
	early := "1DZG0042" <= id && id < "1DZG0049" || "1DZG0055" <= id && id < "1DZG0059"
	if early && code == netPower {
		return true
	}
	status := statusOf(entries)
	return status&0xff == statusMark && status&running != 0 && status&exportBits[code] == 0
}

func statusOf(entries []field) uint32 {
	for _, entry := range entries {
		if name := entry.item(0).bytes; len(name) == 6 && obis.Code([6]byte(name)) == "1-0:1.8.0" {
			return entry.item(1).low32()
		}
	}
	return 0
}
