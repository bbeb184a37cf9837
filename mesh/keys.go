package mesh

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Key is the secret that all hubs and collectors of one mesh share.
type Key [32]byte

// secretKind is what a key file holds. Such a file is one line:
// "meshnode-KIND 1 SECRET CHECKSUM".
type secretKind string

const (
	meshKey     secretKind = "mesh-key"
	identityKey secretKind = "identity"

	secretVersion = "1"
)

var errUnknownVersion = errors.New("unknown version")

// WriteKey writes a new mesh key that only its owner can read. It never overwrites.
func WriteKey(path string) error {
	err := createFile(path, meshKey.encode(newSecret()))
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s: %w, and a key is never overwritten", path, fs.ErrExist)
	}
	return err
}

// ReadKey reads a file that WriteKey wrote.
func ReadKey(path string) (Key, error) { return meshKey.read(path) }

// Identity returns the key of the hub that lives in dir, creating both if
// need be. The key is kept twice, and a copy that is damaged or missing is
// mended from the other. With neither sound it fails and changes nothing,
// because a new key would be a new hub.
func Identity(dir string) (ed25519.PrivateKey, error) {
	first, second := filepath.Join(dir, "identity.key"), filepath.Join(dir, "identity.key.copy")
	// The second is read first: it is written last, so a hub that is starting
	// meanwhile cannot make the first seem lost.
	spare, spareErr := identityKey.read(second)
	seed, err := identityKey.read(first)
	if errors.Is(err, fs.ErrNotExist) && errors.Is(spareErr, fs.ErrNotExist) {
		if err := os.MkdirAll(dir, 0o700); err != nil {
			return nil, err
		}
		if err := createFile(first, identityKey.encode(newSecret())); err != nil && !errors.Is(err, fs.ErrExist) {
			return nil, err
		}
		syncDir(filepath.Dir(filepath.Clean(dir)))
		seed, err = identityKey.read(first)
	}
	switch {
	case errors.Is(err, errUnknownVersion):
		return nil, err
	case errors.Is(spareErr, errUnknownVersion), errors.Is(err, fs.ErrNotExist) && spareErr != nil:
		return nil, spareErr
	case err != nil && spareErr != nil:
		return nil, err
	case err != nil:
		seed = spare
		mend(first, seed)
	case spareErr != nil:
		mend(second, seed)
	case seed != spare:
		return nil, fmt.Errorf("%s and %s hold different identities: remove the wrong one", first, second)
	}
	return ed25519.NewKeyFromSeed(seed[:]), nil
}

// mend may fail, on a full or read-only disk: the sound copy still serves.
func mend(path string, seed [32]byte) { _ = placeFile(path, identityKey.encode(seed), os.Rename) }

func newSecret() (secret [32]byte) {
	_, _ = rand.Read(secret[:]) // never fails
	return secret
}

func (k secretKind) encode(secret [32]byte) []byte {
	return fmt.Appendf(nil, "%s\n", withChecksum(fmt.Sprintf("meshnode-%s %s %x", k, secretVersion, secret)))
}

func withChecksum(line string) string {
	sum := sha256.Sum256([]byte(line))
	return fmt.Sprintf("%s %x", line, sum[:4])
}

func (k secretKind) decode(text []byte) (secret [32]byte, err error) {
	text, _, _ = transform.Bytes(unicode.BOMOverride(transform.Nop), text) // what does not decode fails below
	fields := strings.Fields(string(text))
	if len(fields) < 3 || fields[0] != "meshnode-"+string(k) {
		return secret, fmt.Errorf("damaged, or not a meshnode %s file", k)
	}
	// The checksum comes before the version, so that rot is not taken for a newer format.
	if withChecksum(strings.Join(fields[:len(fields)-1], " ")) != strings.Join(fields, " ") {
		return secret, errors.New("damaged: its checksum does not match")
	}
	if fields[1] != secretVersion {
		return secret, fmt.Errorf("%w %q: this meshnode reads version %s", errUnknownVersion, fields[1], secretVersion)
	}
	raw, err := hex.DecodeString(fields[2])
	if err != nil || len(raw) != len(secret) || len(fields) != 4 {
		return secret, errors.New("damaged: it does not hold a 32-byte key")
	}
	return [32]byte(raw), nil
}

func (k secretKind) read(path string) (secret [32]byte, err error) {
	f, err := os.Open(path)
	if err != nil {
		return secret, fmt.Errorf("%s file: %w", k, err)
	}
	defer f.Close()
	text, err := io.ReadAll(io.LimitReader(f, 1024))
	if err == nil {
		secret, err = k.decode(text)
	}
	if err != nil {
		return secret, fmt.Errorf("%s file %s: %w", k, path, err)
	}
	return secret, nil
}

// createFile makes a whole file appear at once, or fails with fs.ErrExist.
func createFile(path string, content []byte) error {
	return placeFile(path, content, func(temp, path string) error {
		err := os.Link(temp, path)
		if err == nil || errors.Is(err, fs.ErrExist) {
			return err
		}
		// FAT, as on a Pi's boot partition or a USB stick, has no hard links.
		if _, err := os.Lstat(path); err == nil {
			return fs.ErrExist
		}
		return os.Rename(temp, path)
	})
}

func placeFile(path string, content []byte, place func(temp, path string) error) error {
	f, err := os.CreateTemp(filepath.Dir(path), ".key-*") // mode 0600
	if err != nil {
		return fmt.Errorf("write %s: %w", path, rootCause(err))
	}
	defer os.Remove(f.Name())
	_, err = f.Write(content)
	for _, next := range []error{f.Sync(), f.Close()} {
		if err == nil {
			err = next
		}
	}
	if err == nil {
		err = place(f.Name(), path)
	}
	if err != nil {
		return fmt.Errorf("write %s: %w", path, rootCause(err))
	}
	syncDir(filepath.Dir(path))
	return nil
}

// syncDir makes a new name durable, on the file systems that can.
func syncDir(dir string) {
	if f, err := os.Open(dir); err == nil {
		_ = f.Sync()
		f.Close()
	}
}

// rootCause strips the wrappers that repeat what a message already says.
func rootCause(err error) error {
	for errors.Unwrap(err) != nil {
		err = errors.Unwrap(err)
	}
	return err
}
