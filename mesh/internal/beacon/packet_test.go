package beacon

import (
	"bytes"
	"errors"
	"reflect"
	"slices"
	"testing"

	"meshnode/internal/ident"
)

var (
	testKey = [32]byte{7}
	sample  = packet{
		hub: ident.ID{1, 2}, name: Tag("n3"), run: 5, sequence: 6, port: 4801,
		reports: []report{{8, perfect, true, false}, {9, 0, false, true}},
	}
)

func signed(body []byte) []byte {
	return slices.Concat(body, authenticate(testKey, somewhere, body))
}

func TestABeaconIsGoodOnlyUnderItsKeyAndFromItsSource(t *testing.T) {
	b := sample.encode(testKey, somewhere)
	if got, err := decode(testKey, somewhere, b); err != nil || !reflect.DeepEqual(got, sample) {
		t.Fatalf("got %+v, %v", got, err)
	}
	if _, err := decode([32]byte{8}, somewhere, b); !errors.Is(err, errOtherKey) {
		t.Errorf("under another key: %v", err)
	}
	if _, err := decode(testKey, somewhere.Next(), b); err == nil {
		t.Error("taken from another source")
	}
	for i := range b {
		changed := slices.Clone(b)
		changed[i] ^= 1
		if _, err := decode(testKey, somewhere, changed); err == nil {
			t.Errorf("taken with byte %d changed", i)
		}
	}
	if _, err := decode(testKey, somewhere, signed([]byte{magic, 2})); !errors.Is(err, errVersion) {
		t.Errorf("of version 2: %v", err)
	}
}

func FuzzDecode(f *testing.F) {
	b := sample.encode(testKey, somewhere)
	f.Add(b[:len(b)-macSize])
	f.Fuzz(func(t *testing.T, body []byte) {
		b := signed(body)
		if p, err := decode(testKey, somewhere, b); err == nil && !bytes.Equal(p.encode(testKey, somewhere), b) {
			t.Fatalf("%x does not encode as it came", b)
		}
	})
}
