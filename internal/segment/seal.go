package segment

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"filippo.io/age"
)

// CheckRecipients says why segments could not be sealed to these recipients
// together. It tries, so that it knows whatever rules age has.
func CheckRecipients(to []age.Recipient) error {
	if len(to) == 0 {
		return nil
	}
	if _, err := seal(nil, to); err != nil {
		return fmt.Errorf("readings cannot be sealed to these recipients; give only post-quantum ones (age1pq1...) or only classic ones: %w", err)
	}
	return nil
}

// seal returns the payload as an age file.
func seal(payload []byte, to []age.Recipient) ([]byte, error) {
	var sealed bytes.Buffer
	w, err := age.Encrypt(&sealed, to...)
	if err != nil {
		return nil, err
	}
	if _, err := w.Write(payload); err != nil {
		return nil, err
	}
	if err := w.Close(); err != nil {
		return nil, err
	}
	return sealed.Bytes(), nil
}

func unseal(sealed []byte, identities []age.Identity) ([]byte, error) {
	if len(identities) == 0 {
		return nil, ErrSealed
	}
	r, err := age.Decrypt(bytes.NewReader(sealed), identities...)
	if _, ok := errors.AsType[*age.NoIdentityMatchError](err); ok {
		return nil, ErrSealed
	}
	var payload []byte
	if err == nil {
		payload, err = io.ReadAll(r) // age does not compress, so this is shorter than sealed
	}
	if err != nil {
		return nil, damaged("unsealing: %w", err)
	}
	return payload, nil
}
