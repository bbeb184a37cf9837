// Package metertest writes what made-up meters of every family would send, for tests.
package metertest

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math/bits"
	"strings"

	"meshnode/internal/input/frame"
)

// The keys of the encrypted meters, as a key file has them.
const (
	Key            = "000102030405060708090a0b0c0d0e0f"
	Authentication = "d0d1d2d3d4d5d6d7d8d9dadbdcdddedf"
)

// A Meter sends frames in which a register shows 1000 + n, and a half.
type Meter struct {
	Name  string // that the readings get
	Frame func(n int) string
}

// Register is how frame n's register is written, but for TIC's, which has no half.
func Register(n int) string { return fmt.Sprint("=", 1000+n) }

// Meters has one of each kind that sends unasked.
var Meters = map[string]Meter{
	"p1":                {"E00001", Telegram},
	"iec":               {"12345678", Readout},
	"tic historic":      {"012345678901", func(n int) string { return WithParity(historic(n)) }},
	"tic standard":      {"012345678901", standard},
	"sml":               {"1TST0000001234", func(n int) string { return SML(SMLList("TST\x00\x00\x00\x04\xd2", smlEnergy(n))) }},
	"hdlc":              {"7000001", func(n int) string { return HDLC(push(n), 2000) }},
	"hdlc in segments":  {"7000001", func(n int) string { return HDLC(push(n), 30) }},
	"hdlc in blocks":    {"TST0102030405", func(n int) string { return inBlocks(Encrypt(0x30, push(n))) }},
	"m-bus with no tag": {"TST0102030405", func(n int) string { return mbus(Encrypt(0x20, push(n))) }},
	"authenticated":     {"TST0102030405", func(n int) string { return HDLC(Encrypt(0x10, push(n)), 2000) }},
	"encrypted p1":      {"E00001", func(n int) string { return Encrypt(0x30, Telegram(n)) }},
}

// Hex decodes hexadecimal with spaces in it.
func Hex(s string) string {
	b, err := hex.DecodeString(strings.Join(strings.Fields(s), ""))
	if err != nil {
		panic(err)
	}
	return string(b)
}

func octets(values ...int) string {
	b := make([]byte, len(values))
	for i, v := range values {
		b[i] = byte(v)
	}
	return string(b)
}

// WithParity returns 7E1 text as a port set to 8N1 receives it.
func WithParity(text string) string {
	b := []byte(text)
	for i, c := range b {
		b[i] |= byte(bits.OnesCount8(c)%2) << 7
	}
	return string(b)
}

// Telegram is of DSMR 5, with a gas meter whose report does not change.
func Telegram(n int) string {
	text := fmt.Sprintf("/TST5\\2TEST\r\n\r\n1-3:0.2.8(50)\r\n0-0:1.0.0(2401150100%02dW)\r\n0-0:96.1.1(453030303031)\r\n"+
		"1-0:1.8.1(%06d.500*kWh)\r\n0-1:24.1.0(003)\r\n0-1:96.1.0(473030303031)\r\n0-1:24.2.1(240115010000W)(00012.340*m3)\r\n!", n, 1000+n)
	return fmt.Sprintf("%s%04X\r\n", text, frame.ARC.Sum([]byte(text)))
}

// Readout is of IEC 62056-21 in mode C, and offers 9600 baud.
func Readout(n int) string {
	block, sum := fmt.Sprintf("C.1.0(12345678)\r\n1.8.0(%06d.5*kWh)\r\n!\r\n\x03", 1000+n), 0
	for i := range len(block) {
		sum ^= int(block[i])
	}
	return "/TST5TEST\r\n\x02" + block + octets(sum)
}

// TIC frames groups, whose fields are parted by tabs in the standard mode.
func TIC(groups ...string) string {
	text := "\x02"
	for _, g := range groups {
		separator, sum := " ", 0
		if strings.Contains(g, "\t") {
			separator, sum = "\t", '\t'
		}
		for i := range len(g) {
			sum += int(g[i])
		}
		text += "\n" + g + separator + octets(sum&0x3f+0x20) + "\r"
	}
	return text + "\x03"
}

func historic(n int) string {
	return TIC("ADCO 012345678901", fmt.Sprintf("BASE %09d", 1000+n), "PAPP 00740")
}

func standard(n int) string {
	return TIC("ADSC\t012345678901", fmt.Sprintf("DATE\tH2401150100%02d\t", n), fmt.Sprintf("EAST\t%09d", 1000+n))
}

func withCRC(text string) string {
	return string(binary.LittleEndian.AppendUint16([]byte(text), frame.X25.Sum([]byte(text))))
}

// SML frames messages.
func SML(messages string) string {
	const escape = "\x1b\x1b\x1b\x1b"
	padding := -len(messages) & 3
	messages = strings.ReplaceAll(messages, escape, escape+escape) + strings.Repeat("\x00", padding)
	return withCRC(escape + "\x01\x01\x01\x01" + messages + escape + octets(0x1a, padding))
}

// SMLList is a message with a list of entries, from the meter with the last eight bytes of an identifier.
func SMLList(server string, entries ...string) string {
	return Hex("76 0201 6200 6200 72 630701 77 01 0b0a01") + server + Hex("01 01") + octets(0x70+len(entries)) +
		strings.Join(entries, "") + Hex("01 01 630000 00")
}

func smlEnergy(n int) string {
	return Hex(fmt.Sprintf("77 070100010800ff 01 01 621e 52ff 63%04x 01", 10005+10*n))
}

// Notification is a DLMS push at 01:00 on 15 January 2024, an hour east of UTC.
func Notification(second int, data string) string {
	return Hex(fmt.Sprintf("0f 40000000 0c 07e8010f010100%02x00ffc400", second)) + data
}

func push(n int) string {
	return Notification(n, Hex("0102 0202 09060000600100ff 0a07")+"7000001"+
		Hex(fmt.Sprintf("0203 09060100010800ff 06%08x 02020fff161e", 10005+10*n)))
}

func hdlcFrame(info string, more bool) string {
	format := 0xa000 + len(info) + 9
	if more {
		format |= 0x0800
	}
	return "\x7e" + withCRC(withCRC(octets(format>>8, format, 0x41, 0x03, 0x13))+info) + "\x7e"
}

// HDLC frames a message in segments of a size.
func HDLC(message string, size int) (frames string) {
	for rest := "\xe6\xe7\x00" + message; rest != ""; rest = rest[min(size, len(rest)):] {
		frames += hdlcFrame(rest[:min(size, len(rest))], len(rest) > size)
	}
	return frames
}

func inBlocks(message string) string {
	const size = 50
	return HDLC(octets(0xe0, 0x40, 0, 1, 0, 0, size)+message[:size], 2000) +
		hdlcFrame(octets(0xe0, 0xc0, 0, 2, 0, 0, len(message)-size)+message[size:], false)
}

func mbus(message string) (frames string) {
	for i, part := range []string{message[:40], message[40:]} {
		body, sum := octets(0x53, 0xff, 0x11*i, 0x01, 0x67)+part, 0
		for i := range len(body) {
			sum += int(body[i])
		}
		frames += octets(0x68, len(body), len(body), 0x68) + body + octets(sum, 0x16)
	}
	return frames
}

// Encrypt wraps a message as the security control byte says.
func Encrypt(control int, plain string) string {
	const title, counter = "TST\x01\x02\x03\x04\x05", "\x00\x00\x00\x07"
	block, _ := aes.NewCipher([]byte(Hex(Key)))
	gcm, _ := cipher.NewGCMWithTagSize(block, 12)
	covered := octets(control) + Hex(Authentication)
	text := string(gcm.Seal(nil, []byte(title+counter), []byte(plain), []byte(covered)))
	switch control {
	case 0x20:
		text = text[:len(plain)]
	case 0x10:
		text = plain + string(gcm.Seal(nil, []byte(title+counter), nil, []byte(covered+plain)))
	}
	return "\xdb\x08" + title + octets(0x82, (len(text)+5)>>8, len(text)+5, control) + counter + text
}
