package kv

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"sort"

	"meshnode/internal/codec"
)

// There are two copies, since without a catalogue no volume can be trusted.
var catalogueNames = []string{"CATALOGUE", "CATALOGUE.copy"}

// errUnsure says that the disk may have either of two catalogues.
var errUnsure = errors.New("the catalogue of volumes may be half replaced")

// A catalogue lists the volumes in the order of their keys. The first also
// holds the keys below its From.
type catalogue struct {
	Number  uint64 // rises with each change; 0 is that of a store without volumes
	LastID  uint64
	Volumes []volume
}

func (k *catalogue) Code(c *codec.Coder) {
	c.Offset(&k.Number)
	c.Offset(&k.LastID)
	codec.List(c, &k.Volumes, math.MaxInt32, (*volume).Code)
}

// place is the index of the volume for a key, or 0 if there is none.
func (k *catalogue) place(key []byte) int {
	return sort.Search(len(k.Volumes)-1, func(i int) bool { return bytes.Compare(key, k.Volumes[i+1].From) < 0 })
}

func (k *catalogue) encode() []byte {
	content := codec.Append(nil, k)
	return append(stamp(0, 0, content), content...)
}

// readCatalogue returns the newest sound copy, and whether the other is the same.
func readCatalogue(dir string) (newest catalogue, twins bool, err error) {
	var copies [][]byte
	for _, name := range catalogueNames {
		data, err := os.ReadFile(filepath.Join(dir, name))
		if err != nil && passing(err) {
			return newest, false, err
		}
		var k catalogue
		copies = append(copies, data)
		if len(data) > stampSize && bytes.Equal(data[:stampSize], stamp(0, 0, data[stampSize:])) &&
			codec.Decode(data[stampSize:], &k) == nil && k.Number > newest.Number {
			newest = k
		}
	}
	if newest.Number == 0 && len(files(dir, volumeEnding)) > 0 {
		return newest, false, fmt.Errorf("%w: there are volumes but no sound catalogue", ErrUnusable)
	}
	return newest, newest.Number == 0 || bytes.Equal(copies[0], copies[1]), nil
}

// write changes nothing if it fails, unless with errUnsure.
func (k *catalogue) write(dir string, sync syncer) error {
	content := k.encode()
	for _, name := range catalogueNames {
		if err := sync.writeFile(filepath.Join(dir, name+".new"), content); err != nil {
			return err
		}
	}
	// The names of new volumes must be durable before a catalogue that lists them.
	if err := sync.folder(dir); err != nil {
		return err
	}
	for _, name := range catalogueNames {
		if err := os.Rename(filepath.Join(dir, name+".new"), filepath.Join(dir, name)); err != nil {
			return fmt.Errorf("%w: %w", errUnsure, err)
		}
	}
	if err := sync.folder(dir); err != nil {
		return fmt.Errorf("%w: %w", errUnsure, err)
	}
	return nil
}
