package segment

import (
	"bytes"
	"errors"
	"io"

	"filippo.io/age"
)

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
