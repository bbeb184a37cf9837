package mesh

import (
	"bytes"
	"crypto/ed25519"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
)

func content(t *testing.T, path string) []byte {
	t.Helper()
	b, err := os.ReadFile(path)
	check(t, err)
	return b
}

func wantMode(t *testing.T, path string, mode os.FileMode) {
	t.Helper()
	info, err := os.Stat(path)
	check(t, err)
	if info.Mode().Perm() != mode {
		t.Errorf("%s has mode %v, want %v", path, info.Mode().Perm(), mode)
	}
}

func TestAMeshKeyIsPrivateAndNeverOverwritten(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "mesh.key")
	check(t, WriteKey(path))
	wantMode(t, path, 0o600)
	key, err := ReadKey(path)
	check(t, err)
	wantError(t, WriteKey(path), "never overwritten")

	// As an editor or a shell on Windows would save it.
	text := strings.ReplaceAll(string(content(t, path)), "\n", "\r\n")
	for _, saved := range []string{"\ufeff" + text, "\xff\xfe" + strings.Join(strings.Split(text, ""), "\x00") + "\x00"} {
		check(t, os.WriteFile(path, []byte(saved), 0o600))
		if again, err := ReadKey(path); again != key || key == (Key{}) {
			t.Fatal(key, again, err)
		}
	}
	if left, _ := os.ReadDir(dir); len(left) != 1 {
		t.Errorf("files left behind: %v", left)
	}
	_, err = Identity(dir)
	check(t, err)
	_, err = ReadKey(filepath.Join(dir, "identity.key"))
	wantError(t, err, "not a meshnode mesh-key file")
}

func TestRacingCallersGetOneIdentity(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "data")
	keys := make([]ed25519.PrivateKey, 8)
	var callers sync.WaitGroup
	for i := range keys {
		callers.Go(func() { keys[i], _ = Identity(dir) })
	}
	callers.Wait()
	for _, key := range keys {
		if key == nil || !key.Equal(keys[0]) {
			t.Fatal("the callers disagree")
		}
	}
	wantMode(t, dir, 0o700)
	wantMode(t, filepath.Join(dir, "identity.key"), 0o600)
}

func TestAnIdentityIsMendedFromItsCopyAndNeverReplaced(t *testing.T) {
	dir := t.TempDir()
	key, err := Identity(dir)
	check(t, err)
	first, second := filepath.Join(dir, "identity.key"), filepath.Join(dir, "identity.key.copy")
	sound := content(t, first)
	flipped := func(i int) []byte {
		b := slices.Clone(sound)
		b[i] ^= 2
		return b
	}
	rotten := flipped(30)
	for _, path := range []string{first, second} {
		for _, damage := range [][]byte{nil, {}, rotten, flipped(len("meshnode-identity "))} {
			check(t, os.Remove(path))
			if damage != nil {
				check(t, os.WriteFile(path, damage, 0o600))
			}
			if got, err := Identity(dir); !key.Equal(got) || !bytes.Equal(content(t, path), sound) {
				t.Fatalf("%s holding %q was not mended: %v", path, damage, err)
			}
		}
	}

	newer := []byte(withChecksum("meshnode-identity 2 abc"))
	for want, files := range map[string][2][]byte{
		"checksum does not match": {rotten, rotten},
		`unknown version "2"`:     {newer, sound},
		"different identities":    {sound, identityKey.encode([32]byte{1})},
	} {
		check(t, os.WriteFile(first, files[0], 0o600))
		check(t, os.WriteFile(second, files[1], 0o600))
		_, err := Identity(dir)
		wantError(t, err, want)
		if !bytes.Equal(content(t, first), files[0]) || !bytes.Equal(content(t, second), files[1]) {
			t.Errorf("%s: a file was changed", want)
		}
	}
}

func FuzzKeyFile(f *testing.F) {
	f.Add(string(meshKey.encode(testKey)))
	f.Add("meshnode-mesh-key 1 00")
	f.Fuzz(func(t *testing.T, text string) {
		for _, text := range []string{text, withChecksum(text)} {
			key, err := meshKey.decode([]byte(text))
			if hex := strings.Fields(string(meshKey.encode(key)))[2]; err == nil && !strings.Contains(strings.ToLower(text), hex) {
				t.Fatalf("%q gave a key that it does not hold", text)
			}
		}
	})
}
