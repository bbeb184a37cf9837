package beacon

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"net/netip"

	"meshnode/internal/ident"
)

const (
	magic   = 'm'
	version = 1

	headSize   = 2 + len(ident.ID{}) + 4 + 4 + 4 + 2
	reportSize = 4 + 1
	macSize    = 12
)

var (
	errNoise    = errors.New("not a beacon")
	errOtherKey = errors.New("beacons under another mesh key")
	errVersion  = errors.New("beacons of an unknown version")
)

// NameTag stands for a hub's name in its beacons.
type NameTag uint32

// Tag returns the tag of a name. Names can share one, so it only saves the
// trouble of dialling a hub that would be refused.
func Tag(name string) NameTag { return NameTag(crc32.ChecksumIEEE([]byte(name))) }

// packet is one beacon.
type packet struct {
	hub  ident.ID
	name NameTag
	// run is drawn anew whenever the hub starts sending from an address.
	// Reports cite it, so a recording cannot show that a hub is heard now.
	run      uint32
	sequence uint32
	port     uint16 // TCP, at the beacon's source address
	reports  []report
}

// report says how well the sender hears one run of another hub.
type report struct {
	run     uint32
	quality quality // zero until it is measured
	stale   bool    // its last few beacons are missing
	hurry   bool    // it is asked to send faster
}

const (
	flagStale = 0x80
	flagHurry = 0x40
)

func (p packet) encode(key [32]byte, source netip.Addr) []byte {
	b := append([]byte{magic, version}, p.hub[:]...)
	b = binary.BigEndian.AppendUint32(b, uint32(p.name))
	b = binary.BigEndian.AppendUint32(b, p.run)
	b = binary.BigEndian.AppendUint32(b, p.sequence)
	b = binary.BigEndian.AppendUint16(b, p.port)
	for _, r := range p.reports {
		state := byte(r.quality)
		if r.stale {
			state |= flagStale
		}
		if r.hurry {
			state |= flagHurry
		}
		b = append(binary.BigEndian.AppendUint32(b, r.run), state)
	}
	return append(b, authenticate(key, source, b)...)
}

// authenticate covers the source address, which is what hearers will dial.
func authenticate(key [32]byte, source netip.Addr, body []byte) []byte {
	mac := hmac.New(sha256.New, key[:])
	address := source.As16()
	mac.Write([]byte("meshnode beacon"))
	mac.Write(address[:])
	mac.Write(body)
	return mac.Sum(nil)[:macSize]
}

func decode(key [32]byte, source netip.Addr, b []byte) (packet, error) {
	if len(b) < 2+macSize || b[0] != magic {
		return packet{}, errNoise
	}
	b, mac := b[:len(b)-macSize], b[len(b)-macSize:]
	switch {
	case !hmac.Equal(mac, authenticate(key, source, b)):
		return packet{}, errOtherKey
	case b[1] != version:
		return packet{}, fmt.Errorf("%w, %d", errVersion, b[1])
	case len(b) < headSize || (len(b)-headSize)%reportSize != 0:
		return packet{}, errNoise
	}
	p := packet{hub: ident.ID(b[2:])}
	b = b[2+len(p.hub):]
	p.name = NameTag(binary.BigEndian.Uint32(b))
	p.run = binary.BigEndian.Uint32(b[4:])
	p.sequence = binary.BigEndian.Uint32(b[8:])
	p.port = binary.BigEndian.Uint16(b[12:])
	for b = b[14:]; len(b) > 0; b = b[reportSize:] {
		p.reports = append(p.reports, report{
			run:     binary.BigEndian.Uint32(b),
			quality: quality(b[4] &^ (flagStale | flagHurry)),
			stale:   b[4]&flagStale != 0,
			hurry:   b[4]&flagHurry != 0,
		})
	}
	return p, nil
}
