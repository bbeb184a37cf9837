package dlms

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"errors"
	"fmt"
	"slices"

	"meshnode/internal/input/obis"
)

const (
	titleBytes = 8
	tagBytes   = 12
	// Bits of the security control byte.
	authenticated = 0x10
	encrypted     = 0x20
	suite         = 0x03
)

// smartyAuthentication is the same in every meter in Luxembourg (Smarty P1 specification 1.1.3, 3.2.5).
const smartyAuthentication = "\x00\x11\x22\x33\x44\x55\x66\x77\x88\x99\xaa\xbb\xcc\xdd\xee\xff"

// A Key opens a meter's messages. The zero Key is none. Its secrets are inside
// a function, where no formatting or encoding of a Key can reach them.
type Key struct {
	secrets func() (block cipher.Block, authentication []byte)
}

// NewKey takes an encryption key, and an authentication key or nil.
func NewKey(encryption, authentication []byte) (Key, error) {
	block, err := aes.NewCipher(encryption)
	if err != nil {
		return Key{}, err
	}
	return Key{func() (cipher.Block, []byte) { return block, authentication }}, nil
}

// Given reports whether k is a key.
func (k Key) Given() bool { return k.secrets != nil }

// A KeyError says that a message cannot be opened with the key that was given, or without one.
type KeyError string

func (e KeyError) Error() string { return string(e) }

// The faults of a key.
const (
	ErrNoKey               KeyError = "the meter encrypts its port, and no key is given; ask the grid operator for it, and give --meter-key-file"
	errWrongKey            KeyError = "the key in --meter-key-file is wrong for this meter"
	errNoAuthentication    KeyError = "the encryption key is right, but this meter's authentication key is missing; put it on the second line of --meter-key-file"
	errWrongAuthentication KeyError = "the encryption key is right, but the authentication key on the second line of --meter-key-file is wrong, or the message is damaged"
)

var errUnchecked = errors.New("the message has neither a checksum nor an authentication tag")

func isSecurityControl(c byte) bool {
	return c&(authenticated|encrypted) != 0 && c&^(authenticated|encrypted|suite) == 0
}

// decipher reads a general-glo-ciphering message, which a link layer may have checked.
func (d *decoder) decipher(b []byte, checked bool) (opened bool) {
	size, begun := measureBare(b)
	if !begun || size > len(b) {
		d.fail(errMalformed)
		return false
	}
	title := b[2 : 2+titleBytes]
	_, body, _ := cutLength(b[2+titleBytes : size])
	plain, err := d.key.open(title, body)
	if _, ofKey := errors.AsType[KeyError](err); ofKey && d.keyFits && !checked {
		err = errors.New("the message fails its authentication tag")
	}
	if err != nil {
		d.fail(err)
		return false
	}
	d.keyFits = true
	if isTelegram(plain) {
		frames := append(d.telegrams.Feed(plain), d.telegrams.End()...)
		for _, f := range frames {
			f.Line, opened = 0, opened || f.Err == nil
			d.out = append(d.out, f)
		}
		return opened
	}
	n, err := parseNotification(plain, false)
	if err == nil && !checked && body[0]&authenticated == 0 {
		err = errUnchecked
	}
	if err != nil {
		d.fail(err)
		return false
	}
	report := interpret(n, d.site)
	report.title = titleName(title)
	d.out = append(d.out, d.names.take(report)...)
	return true
}

// titleName writes a system title, which starts with the maker's three letters.
func titleName(title []byte) string {
	if obis.Printable(string(title[:3])) {
		return fmt.Sprintf("%s%X", title[:3], title[3:])
	}
	return fmt.Sprintf("%X", title)
}

// open takes the security control byte, the frame counter and the text with its tag, if it has one.
func (k Key) open(title, body []byte) ([]byte, error) {
	if !k.Given() {
		return nil, ErrNoKey
	}
	block, authentication := k.secrets()
	control, nonce, text := body[0], slices.Concat(title, body[1:5]), body[5:]
	if control&authenticated == 0 {
		if plain := decrypt(block, nonce, text); makesSense(plain) {
			return plain, nil
		}
		return nil, errWrongKey
	}
	gcm, err := cipher.NewGCMWithTagSize(block, tagBytes)
	if err != nil || len(text) < tagBytes {
		return nil, errMalformed
	}
	fault := errWrongAuthentication
	if authentication == nil {
		authentication, fault = []byte(smartyAuthentication), errNoAuthentication
	}
	covered, untagged := append([]byte{control}, authentication...), text[:len(text)-tagBytes]
	if control&encrypted == 0 {
		if _, err := gcm.Open(nil, nonce, text[len(untagged):], append(covered, untagged...)); err != nil {
			return nil, errWrongKey
		}
		return untagged, nil
	}
	plain, err := gcm.Open(nil, nonce, text, covered)
	switch {
	case err == nil:
		return plain, nil
	case makesSense(decrypt(block, nonce, untagged)):
		return nil, fault
	}
	return nil, errWrongKey
}

// decrypt is GCM without its tag: a counter that starts at 2.
func decrypt(block cipher.Block, nonce, text []byte) []byte {
	plain := make([]byte, len(text))
	cipher.NewCTR(block, slices.Concat(nonce, []byte{0, 0, 0, 2})).XORKeyStream(plain, text)
	return plain
}

// makesSense is all that tells a wrong key where there is no tag.
func makesSense(plain []byte) bool {
	_, err := parseNotification(plain, false)
	return err == nil || isTelegram(plain)
}

func isTelegram(plain []byte) bool {
	header, _, ended := bytes.Cut(bytes.TrimLeft(plain, "\x00\r\n"), []byte("\r\n"))
	return ended && len(header) > 3 && header[0] == '/' && obis.Printable(string(header))
}
