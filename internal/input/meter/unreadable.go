package meter

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"meshnode/internal/input/dlms"
	"meshnode/internal/input/tic"
)

// Unreadable says why a file that came from a meter's port is no capture that can be read, or returns nil
// if it does not seem to be from one. It takes a start that Sniff has refused, as it is and as text.
func Unreadable(raw, text []byte) error {
	if dumped := fromHex(text); Sniff(dumped) || damagedFamily(dumped) != "" || dlms.LooksBare(dumped) {
		return errors.New("this is a meter's bytes written as hexadecimal text; " +
			"turn it into bytes first, as xxd -r -p does with plain hex")
	}
	if tic.LooksBare(text) {
		return errors.New("these are Linky TIC groups with no whole frame from STX to ETX, as a terminal shows them; " +
			"capture the port's raw bytes, or give the port to run --port")
	}
	if isText := !bytes.ContainsFunc(text, func(r rune) bool { return r < '\t' }); isText {
		return nil
	}
	if family := damagedFamily(raw); family != "" {
		return fmt.Errorf("this is a capture of %s frames, but all near its start are cut or damaged; check the cable "+
			"or the optical head, or give --format p1 to look for sound ones further on", strings.ToUpper(string(family)))
	}
	if dlms.LooksBare(raw) {
		return errors.New("these are DLMS messages with no HDLC or M-Bus frame, and so no checksum; " +
			"capture the port's raw bytes")
	}
	return nil
}

// damagedFamily leaves out text telegrams, whose start any file may have by chance.
func damagedFamily(head []byte) Family {
	for _, family := range []Family{SML, DLMS, TIC} {
		d := NewDecoder(Options{Family: family})
		if len(d.Feed(head))+len(d.End()) > 0 {
			return family
		}
	}
	return ""
}

var (
	// A hexRun is eight bytes or more, as logs, C arrays and dumps write them.
	hexRun     = regexp.MustCompile(`(?i)\b(?:(?:0x)?[0-9a-f]{2}[ ,:.\t-]{0,2}){8,}`)
	hexPadding = regexp.MustCompile(`(?i)0x|[^0-9a-f]`)
	hexOffset  = regexp.MustCompile(`(?im)^[0-9a-f]{6,8}(: |  )`)
)

func fromHex(text []byte) (raw []byte) {
	for _, run := range hexRun.FindAll(hexOffset.ReplaceAll(text, nil), -1) {
		raw, _ = hex.AppendDecode(raw, hexPadding.ReplaceAll(run, nil)) // a run has only whole bytes
	}
	return raw
}
