package testnet_test

import (
	"encoding/hex"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"meshnode/node"
)

// bulky returns readings of about a kilobyte each, however they are packed.
func (f *fixture) bulky(n int) []node.Reading {
	readings, noise := f.readings(n), make([]byte, 1000)
	source := rand.NewChaCha8([32]byte{byte(f.puts)})
	for i := range readings {
		_, _ = source.Read(noise) // it cannot fail
		readings[i].Values = []node.Value{{Name: "noise", Kind: node.Text, Text: hex.EncodeToString(noise)}}
	}
	return readings
}

func TestHealingOnSmallDisksRefusesNoReading(t *testing.T) {
	t.Parallel()
	limit := int64(3 << 20)
	f := start(t, ring(6), func(cfg *node.Config) { cfg.MaxDisk, cfg.RepairAfter = limit, time.Second })
	for f.Hub("n0").Status().DiskBytes < limit*6/10 {
		for _, name := range f.Names() {
			f.must(f.put(name, f.bulky(100)))
		}
	}
	f.settle()
	f.must(f.Destroy("n0"))
	f.await("a hub says how much room it needs", func() string {
		var problems []string
		for _, name := range f.running() {
			s := f.Hub(name).Status()
			if s.Refusing != "" {
				t.Fatalf("%s refuses readings: %s", name, s.Refusing)
			}
			problems = append(problems, s.Problems...)
		}
		if text := fmt.Sprint(problems); !strings.Contains(text, "needs about") {
			return text
		}
		return ""
	})
	done, err := f.Hub("n3").Retire(f.ctx, []string{"n0"}, false)
	if err != nil || len(done.Unrebuildable) > 0 || !strings.Contains(fmt.Sprint(done.Problems), "needs about") {
		t.Fatalf("%+v, %v", done, err)
	}
	f.putEverywhere(100)

	limit *= 4
	for _, name := range f.running() {
		f.must(f.Stop(name), f.Start(name))
	}
	f.await("the margin is back", f.unsound)
	f.collectsAll("n1", "n2")
}

func TestHubsThatOnePutFillsFreeItWhenItExpires(t *testing.T) {
	t.Parallel()
	var retain time.Duration // none until they are seen to be full, however slow the machine
	f := start(t, complete(4), func(cfg *node.Config) {
		cfg.MaxDisk, cfg.Retain, cfg.RetainDelay = 700<<10, retain, time.Millisecond
	})
	for _, name := range f.Names() {
		if _, err := f.Hub(name).Put(f.ctx, f.bulky(800)); err != nil && !errors.Is(err, node.ErrFull) {
			t.Fatal(err)
		}
	}
	f.await("the put has filled a hub", func() string {
		if s := f.Hub("n0").Status(); s.Refusing == "" {
			return fmt.Sprintf("it takes %d bytes", s.DiskBytes)
		}
		return ""
	})
	retain = 3 * time.Second
	for _, name := range f.Names() {
		f.must(f.Stop(name), f.Start(name))
	}
	f.awaitEach("they take readings again", func(s node.Status) bool { return s.Refusing == "" && s.Readings == 0 })
	f.putEverywhere(10)
}
