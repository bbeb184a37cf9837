package wire

import (
	"bytes"
	"crypto/ed25519"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
)

var (
	hub, other = ident.ID{1, 31: 2}, ident.ID{3, 31: 4}
	plan       = roster.Name{5, 15: 6}
	set        = span.Set{{Hub: hub, Run: 1<<48 | 7}: {{From: 0, To: 300}, {From: 400, To: 1 << 33}}}
	held       = Held{Plan: plan, Source: hub, Tally: Tally{Received: 900, Hash: 1<<63 | 8, Folded: 600, Mark: 700}}
	part       = span.Range{From: 128, To: 131}
	some       = Bytes{Data: []byte("abc"), Known: span.Ranges{part}}
)

// level1 has every message that the first release knows, with each field set.
var level1 = []codec.Value{
	&Compare{Digest: []uint64{1, 1 << 63}},
	&Differences{Buckets: []int{0, 3}, Entries: []roster.Entry{{Key: plan, Number: 200, Hash: 9}}},
	&Exchange{Offer: [][]byte{[]byte("record")}, Want: []roster.Name{plan}},
	&Records{Records: [][]byte{[]byte("one"), []byte("two")}},
	&AskHoldings{Source: hub},
	&Holdings{Epoch: 10, Held: []Held{held}, Spares: set},
	&Push{Plan: plan, Range: part, FromHash: 11, ToHash: 12, Mark: 100, Data: []byte("abc")},
	&held.Tally,
	&Spare{Segments: [][]byte{[]byte("segment")}},
	&Clearance{Source: hub, Holder: other, Epoch: 13, Spares: set, Ends: []roster.End{{Plan: plan, Offset: 500, Final: true}}, CaughtUp: true, Signature: [64]byte{14, 63: 15}},
	&AskColumn{After: &held},
	&Column{
		Name: "no. 7", Roster: 16, Links: []ident.ID{other}, Have: set, Streams: []Stream{{Plan: plan, Length: 900, Mark: 700, Final: true}, {Wanting: true}},
		Spares: []Spares{{Source: other, Set: set}}, Held: []Held{held}, More: true, Uninformed: true,
	},
	&Fetch{SparesOf: other, Set: set, Period: Period{From: -17, To: 1 << 40}},
	&Fetched{Segments: [][]byte{[]byte("segment")}, Passed: set, Outside: span.Set{}},
	&ReadSymbol{Plan: plan, Symbol: 200, Range: part, Sketch: true},
	&some,
	&ReadParity{Plan: plan, Parity: 300, Range: part},
	&Equation{Range: part, Parity: some, Terms: []Term{{Folded: 128, Copy: some}}},
	&Repair{Round: 18},
	&Progress{Busy: true, Roster: 19, Problem: "no link"},
}

func nameOf(m codec.Value) string { return reflect.TypeOf(m).Elem().Name() }

// asRequest leaves out Taken, a reply that embeds its request.
func asRequest(m codec.Value) (Request, bool) {
	request, ok := m.(Request)
	return request, ok && nameOf(m) != "Taken"
}

func encode(m codec.Value) []byte {
	if request, ok := asRequest(m); ok {
		return Encode(request)
	}
	return codec.Append(nil, m)
}

var level2 = []codec.Value{
	&List{Serial: Cursor{Run: 8, Changes: 9}, After: Cursor{Run: 1, Changes: 2}, Sum: 3, Everything: true, Interest: Interest{Ignored: roster.Subjects{{4}, {5}}, Staying: true}, Regained: roster.Subjects{{6}}},
	&News{From: 4, To: Cursor{Run: 5, Changes: 6}, Cell: 60, Entries: []roster.Entry{{Key: plan, Number: 7, Hash: 8, About: [2]roster.Initials{{9}, {10}}}}},
	&Pull{Want: []roster.Name{plan}, Hubs: []roster.Initials{{1, 2, 3, 4}}, Plans: []roster.Name{plan}},
	&Packed{Records: [][]byte{[]byte("one")}, Sum: [4]byte{5, 6, 7, 8}},
	&AskUsage{},
	&Usage{Busy: true, Plans: []Use{{Plan: plan, Parity: 11, Length: 12, Sole: 13, Dead: 14, Pinned: true}}},
	&GiveBack{Adopter: other, Nonce: 15, Set: set},
	&Taken{GiveBack: GiveBack{Adopter: other, Nonce: 15, Set: set}, Signature: [64]byte{16}},
	&Column{Name: "no. 7", Have: set, Spares: []Spares{{Source: other, Set: set}}, Expired: set},
}

func decodeLike(m codec.Value, b []byte) (codec.Value, error) {
	if _, ok := asRequest(m); ok {
		return Decode(b)
	}
	reply := reflect.New(reflect.TypeOf(m).Elem()).Interface().(codec.Value)
	return reply, DecodeReply(b, reply)
}

// The file is what release 947aae2 makes of level1. It must never change.
func TestMessagesHaveTheBytesOfTheRelease(t *testing.T) {
	text, err := os.ReadFile("testdata/level1.txt")
	pinned := slices.Collect(strings.Lines(string(text)))
	if err != nil || len(pinned) != len(level1) {
		t.Fatalf("%d lines, %v", len(pinned), err)
	}
	for i, m := range level1 {
		name := strings.Replace(nameOf(m), "Clearance", "Release", 1) // as it was called then
		if got := fmt.Sprintf("%s %x\n", name, encode(m)); got != pinned[i] {
			t.Errorf("got %swant %s", got, pinned[i])
		}
	}
}

func TestMessagesComeBackWholeOrNotAtAll(t *testing.T) {
	for i, m := range slices.Concat(level1, level2) {
		b := encode(m)
		if got, err := decodeLike(m, b); err != nil || !reflect.DeepEqual(got, m) {
			t.Errorf("%s: %+v came back as %+v, %v", nameOf(m), m, got, err)
		}
		for n := range b {
			if _, err := decodeLike(m, b[:n]); err == nil {
				t.Errorf("%s is taken with %d of its %d bytes", nameOf(m), n, len(b))
			}
		}
		if request, ok := asRequest(m); ok && ForLevel1(request) != (i < len(level1)) {
			t.Errorf("%s is taken for a request of the wrong level", nameOf(m))
		}
	}
}

func TestAnUnknownVersionOrKindIsRefusedByName(t *testing.T) {
	for request, want := range map[string]string{"\x07\x01": "version 7", "\x01\xfa": "kind 250"} {
		if _, err := Decode([]byte(request)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v", request, err)
		}
	}
}

func TestTakenAnswersOneOfferToOneHub(t *testing.T) {
	key := ident.Key{Private: ed25519.NewKeyFromSeed(bytes.Repeat([]byte{1}, 32)), Scheme: ident.Ed25519{}}
	offer := GiveBack{Adopter: other, Nonce: 1, Set: set}
	taken := Taken{GiveBack: GiveBack{Adopter: other, Nonce: 1, Set: span.Set{}}}
	taken.Sign(key)
	widened := taken
	widened.Set = set
	got := []bool{
		taken.Answers(&offer, key.ID(), key.Scheme),
		taken.Answers(&offer, hub, key.Scheme),
		taken.Answers(&GiveBack{Adopter: other, Nonce: 2}, key.ID(), key.Scheme),
		taken.Answers(&GiveBack{Adopter: hub, Nonce: 1}, key.ID(), key.Scheme),
		widened.Answers(&offer, key.ID(), key.Scheme),
	}
	if !slices.Equal(got, []bool{true, false, false, false, false}) {
		t.Error(got)
	}
}
