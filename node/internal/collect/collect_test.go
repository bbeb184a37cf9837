package collect_test

import (
	"crypto/ed25519"
	"fmt"
	"slices"
	"strings"
	"testing"

	"meshnode/internal/ident"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/wire"
)

var all collect.Options

func TestALostHubComesFromParityAndSpareCopies(t *testing.T) {
	m, a, _, c, _ := newMesh(t)
	m.fold(m.put(a))
	m.must(c.holder.Spare(a.ID(), &wire.Spare{Segments: [][]byte{m.put(a).Bytes()}}))
	m.put(c)
	a.off = true
	m.expect(all, true, "a rebuilt 20 c direct 10")
}

func TestAHubLostWithItsHolderIsMissing(t *testing.T) {
	m, a, b, c, _ := newMesh(t)
	m.fold(m.put(a))
	m.put(c)
	a.off, b.off = true, true
	m.expect(all, false, "a missing 0 b missing 0 c direct 10")
	m.expect(collect.Options{Hubs: []string{"c"}}, true, "c direct 10")
}

func TestAHubThatStopsAnsweringIsRebuilt(t *testing.T) {
	m, a, _, _, _ := newMesh(t)
	m.fold(m.put(a))
	m.asked = func(h *hub, request wire.Request) {
		_, fetch := request.(*wire.Fetch)
		a.off = a.off || fetch && h == a
	}
	m.expect(all, true, "a rebuilt 10")
}

type forger struct{ ident.Ed25519 }

func (forger) Sign(ed25519.PrivateKey, []byte) []byte { return make([]byte, ed25519.SignatureSize) }

func TestAForgedSegmentIsNotDelivered(t *testing.T) {
	m, _, _, c, _ := newMesh(t)
	c.Scheme = forger{}
	m.put(c)
	if got := m.expect(all, false, "c missing 0"); !strings.Contains(fmt.Sprint(got.Notices), "not genuine") {
		t.Errorf("%q", got.Notices)
	}
}

func TestAStateGivesEachReadingOnce(t *testing.T) {
	m, a, _, c, _ := newMesh(t)
	resumed := collect.Options{State: new(collect.State)}
	end := m.fold(m.put(a))
	m.expect(resumed, true, "a direct 10")
	m.put(a)
	m.heal(a, c, end)
	m.expect(resumed, true, "a rebuilt 10")
	m.expect(resumed, true, "a rebuilt 0")
}

func TestAHealedHubIsNoLossButItsAdopterIs(t *testing.T) {
	m, a, b, c, _ := newMesh(t)
	m.heal(a, c, m.fold(m.put(a)))
	b.off = true
	b.said.Links, b.said.Silent = b.said.Links[1:], nil
	m.announce(b)
	m.expect(all, true, "a rebuilt 10 b rebuilt 0")
	c.off = true
	m.expect(collect.Options{Hubs: []string{"a"}}, false, "a missing 0")
}

func TestBeyondRAHealedHubMayHaveComeBack(t *testing.T) {
	m, a, b, c, d := newMesh(t)
	m.heal(a, d, m.fold(m.put(a)))
	b.off, c.off = true, true
	m.expect(collect.Options{Hubs: []string{"a"}}, false, "a missing 10")
	m.sign(d, &roster.Retirement{Hub: a.ID()}) // and so takes no readings
	m.expect(collect.Options{Hubs: []string{"a"}}, true, "a rebuilt 10")
}

func TestAWriteOffIsNamedUntilAllIsRecovered(t *testing.T) {
	m, a, _, c, _ := newMesh(t)
	m.heal(a, c)
	m.sign(c, &roster.Retirement{Hub: a.ID(), WriteOff: true, Number: a.said.Number, Lost: "some"})
	if got := m.expect(all, true, ""); !slices.Equal(got.Notices, []string{"some readings of a were written off: some"}) {
		t.Errorf("%q", got.Notices)
	}
	m.sign(c, &roster.Retirement{Hub: a.ID(), Number: a.said.Number})
	if got := m.expect(all, true, ""); len(got.Notices) > 0 {
		t.Errorf("%q", got.Notices)
	}
}

func TestReadingsThatNeverHoldStillAreNotCalledComplete(t *testing.T) {
	for surveys, want := range map[uint64]string{3: "a rebuilt 10", 100: "a missing 10"} {
		m, a, _, c, d := newMesh(t)
		m.fold(m.put(a))
		a.off = true
		signed := uint64(0)
		m.asked = func(h *hub, request wire.Request) {
			if _, survey := request.(*wire.AskColumn); survey && h == d && signed < surveys {
				signed++
				m.sign(c, &roster.Cover{Hub: a.ID(), Ends: []roster.End{{Plan: m.plan.Name, Offset: signed}}})
			}
		}
		m.expect(all, surveys == 3, want)
	}
}
