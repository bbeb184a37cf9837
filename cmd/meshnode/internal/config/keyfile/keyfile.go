// Package keyfile writes and reads the secrets that are not the mesh's own: API
// tokens, and the age keys that seal segments.
package keyfile

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"strings"

	"filippo.io/age"

	"meshnode/internal/textfile"
)

// WriteToken writes a new API token.
func WriteToken(path string) error { return create(path, rand.Text()+"\n") }

// WriteIdentity writes a new age identity as age-keygen does, and returns its recipient.
func WriteIdentity(path string) (recipient string, err error) {
	identity, err := age.GenerateX25519Identity()
	if err != nil {
		return "", err
	}
	recipient = identity.Recipient().String()
	return recipient, create(path, fmt.Sprintf("# public key: %s\n%s\n", recipient, identity))
}

func create(path, content string) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s: %w, and a key is never overwritten", path, fs.ErrExist)
	} else if err != nil {
		return err
	}
	_, err = f.WriteString(content)
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		os.Remove(path)
	}
	return err
}

// Exposed reports whether every user of the machine may read the file.
func Exposed(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular() && info.Mode().Perm()&0o004 != 0 && runtime.GOOS != "windows"
}

// ReadIdentities reads files of age secret keys.
func ReadIdentities(paths []string) (identities []age.Identity, err error) {
	for _, path := range paths {
		text, err := textfile.Read(path)
		if err != nil {
			return nil, fmt.Errorf("identity file: %w", err)
		}
		found, err := age.ParseIdentities(unpadded(text))
		if err != nil {
			// The library's message may quote the file, which is secret.
			return nil, fmt.Errorf("identity file %s does not hold age keys (AGE-SECRET-KEY-...)", path)
		}
		identities = append(identities, found...)
	}
	return identities, nil
}

// Recipients reads age recipients. Each is given as itself, or as a file of them.
func Recipients(given []string) (recipients []age.Recipient, err error) {
	for _, one := range given {
		text := one
		if _, err := os.Stat(one); err == nil {
			if text, err = textfile.Read(one); err != nil {
				return nil, err
			}
		}
		if strings.Contains(text, "AGE-SECRET-KEY-") {
			return nil, errors.New("a secret key was given: a hub needs only the public one (age1...), and must not hold the secret")
		}
		found, err := age.ParseRecipients(unpadded(text))
		if err != nil {
			return nil, fmt.Errorf("%.80q is neither an age recipient (age1...) nor a file of them", one)
		}
		recipients = append(recipients, found...)
	}
	return recipients, nil
}
