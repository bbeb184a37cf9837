package roster

import (
	"crypto/ed25519"
	"errors"
	"reflect"
	"strings"
	"testing"

	"meshnode/internal/ident"
)

func keyOf(n byte) ed25519.PrivateKey { return ed25519.NewKeyFromSeed(append(make([]byte, 31), n)) }

func signer(n byte) ident.Key { return ident.Key{Private: keyOf(n), Scheme: ident.Ed25519{}} }

func announcement(n byte, number uint64) []byte {
	return Sign(signer(n), &Announcement{Number: number, Name: "hub", Tolerate: 2, Unit: 64})
}

func TestOnlyTheLatestAnnouncementCounts(t *testing.T) {
	r := New(ident.Ed25519{}, 1)
	for _, c := range []struct {
		number uint64
		news   bool
	}{{2, true}, {1, false}, {2, false}, {3, true}} {
		if news, err := r.Add(announcement(1, c.number)); news != c.news || err != nil {
			t.Errorf("number %d: news %v, error %v", c.number, news, err)
		}
	}
	if n := r.View().Hubs[ident.Of(keyOf(1))].Number; n != 3 {
		t.Errorf("number %d is kept", n)
	}
}

func TestForgedAndUnknownRecordsAreRefused(t *testing.T) {
	forged, future := announcement(1, 1), announcement(1, 1)
	copy(forged[2:], keyOf(2)[32:])
	future[0] = 9
	for want, raw := range map[string][]byte{"wrong signature": forged, "version 9 is unknown": future} {
		r := New(ident.Ed25519{}, 1)
		if _, err := r.Add(raw); err == nil || !strings.Contains(err.Error(), want) || len(r.View().Hubs) > 0 {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func TestOneSignerCannotFillTheRoster(t *testing.T) {
	r, cover := New(ident.Ed25519{}, 1), &Cover{Ends: make([]End, MaxEnds)}
	var err error
	for ; err == nil && cover.Number < 1000; cover.Number++ {
		_, err = r.Add(Sign(signer(1), cover))
	}
	if !errors.Is(err, ErrFull) {
		t.Fatalf("after %d covers: %v", cover.Number, err)
	}
	if _, err := r.Add(Sign(signer(2), cover)); err != nil {
		t.Errorf("another signer is refused: %v", err)
	}
}

func TestDigestsFindWhatEachLacks(t *testing.T) {
	a, b := New(ident.Ed25519{}, 1), New(ident.Ed25519{}, 1)
	for n := range byte(200) {
		_, errA := a.Add(announcement(n, 1+uint64(n/198)))
		_, errB := b.Add(announcement(n, 1+uint64(max(0, 3-int(n)))))
		if err := errors.Join(errA, errB); err != nil {
			t.Fatal(err)
		}
	}
	digest := a.Digest()
	buckets, entries := b.Differences(digest)
	want, offer := a.Compare(len(digest), buckets, entries)
	if len(want) != 3 || len(offer) != 2 || len(entries) > 120 {
		t.Errorf("%d wanted and %d offered, from %d entries", len(want), len(offer), len(entries))
	}
}

// Nobody would adopt it a second time, so its stream under that plan would never be covered.
func TestAnAdoptedHubIsInNoPlanUntilItSpeaks(t *testing.T) {
	r, one, two := New(ident.Ed25519{}, 1), ident.Of(keyOf(1)), ident.Of(keyOf(2))
	linked := func(n byte, number uint64, to ident.ID) []byte {
		return Sign(signer(n), &Announcement{Number: number, Name: "hub", Tolerate: 2, Unit: 64, Links: []ident.ID{to}})
	}
	for i, c := range []struct {
		record []byte
		links  int
	}{{linked(1, 1, two), 0}, {linked(2, 1, one), 1}, {Sign(signer(1), &Cover{Hub: two, Number: 1}), 0}, {linked(2, 2, one), 1}} {
		if _, err := r.Add(c.record); err != nil || len(r.View().PlanLinks(one)) != c.links {
			t.Errorf("after record %d: %v, links %v", i, err, r.View().PlanLinks(one))
		}
	}
}

// A field that Equal passed over would never be announced.
func TestEveryFieldMakesAnotherAnnouncement(t *testing.T) {
	for _, field := range reflect.VisibleFields(reflect.TypeFor[Announcement]()) {
		var a, b Announcement
		switch v := reflect.ValueOf(&b).Elem().FieldByIndex(field.Index); {
		case field.Anonymous || field.Name == "Hub":
			continue
		case v.CanInt():
			v.SetInt(1)
		case v.CanUint():
			v.SetUint(1)
		case v.Kind() == reflect.Bool:
			v.SetBool(true)
		case v.Kind() == reflect.String:
			v.SetString("x")
		case v.Kind() == reflect.Array:
			v.Index(0).SetUint(1)
		default:
			v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		}
		if a.Equal(&b) || !b.Equal(&b) {
			t.Errorf("Equal passes over %s", field.Name)
		}
	}
}
