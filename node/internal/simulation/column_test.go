package simulation

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"maps"
	"slices"
	"sort"
	"strings"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
)

// This file reads a disk as docs/formats.md describes it, without the store, the source or the holder.

const (
	idSize, planSize = len(ident.ID{}), len(roster.Name{})
	parityChunk      = 1 << 10
)

// A label names a segment as its key does: hub, run and first reading.
type label [idSize + 16]byte

func labelOf(hub ident.ID, run, first uint64) (l label) {
	copy(l[:], hub[:])
	binary.BigEndian.PutUint64(l[idSize:], run)
	binary.BigEndian.PutUint64(l[idSize+8:], first)
	return l
}

// A series is a hub and one of its runs.
type series [idSize + 8]byte

// A column is what the sound records of one disk hold.
type column struct {
	owner    ident.ID
	segments map[label]bool
	spares   map[label][]ident.ID // the sources that they are kept for
	parts    map[roster.Name]*part
	// letGo are readings that it serves no longer, though their bytes may have to stay for others' parity.
	letGo map[series]span.Ranges
}

// A part is what a column has under one plan.
type part struct {
	places   map[uint64]place // by end
	tallies  map[ident.ID]tally
	chunks   map[chunk]uint64 // their lengths
	unfolded map[push]uint64  // their lengths
	recorded bool             // the plan itself is on the disk
	usable   *usable          // nil after a change
}

type place struct {
	span.Range
	segment label
}

type tally struct{ received, folded, mark uint64 }

type chunk struct {
	parity   int
	position uint64
}

type push struct {
	source ident.ID
	end    uint64 // in the holder's share
}

// fields takes a record apart.
type fields []byte

func (f *fields) take(n int) []byte {
	b := (*f)[:n]
	*f = (*f)[n:]
	return b
}

func (f *fields) id() ident.ID      { return ident.ID(f.take(idSize)) }
func (f *fields) plan() roster.Name { return roster.Name(f.take(planSize)) }
func (f *fields) word() uint64      { return binary.BigEndian.Uint64(f.take(8)) }

func (f *fields) number() uint64 {
	n, size := binary.Uvarint(*f)
	f.take(size)
	return n
}

// content returns a value without its checksum, or nil if it is deleted or damaged.
func content(key, value []byte) []byte {
	n := len(value) - 4
	if n < 0 {
		return nil
	}
	if crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, value[:n]) != binary.BigEndian.Uint32(value[n:]) {
		return nil
	}
	return value[:n]
}

// kindOf splits a key into its one or two letters and the rest.
func kindOf(key []byte) (string, fields) {
	n := 1
	if key[0] == 'i' {
		n = 2
	}
	return string(key[:n]), key[n:]
}

// signedRecord returns a roster record's kind, signer and body.
func signedRecord(raw fields) (kind byte, signer ident.ID, body fields) {
	kind, signer = raw.take(2)[1], raw.id()
	return kind, signer, raw[:len(raw)-ed25519.SignatureSize]
}

func readPlace(owner ident.ID, value fields) (pl place) {
	pl.From = value.number()
	pl.To = pl.From + value.number()
	value.word()
	if adopted := value.number() == 1; adopted {
		owner = value.id()
	}
	pl.segment = labelOf(owner, value.word(), value.number())
	return pl
}

func readTally(value fields) (t tally) {
	value.take(planSize + idSize)
	t.received = value.number()
	value.word()
	t.folded, t.mark = value.number(), value.number()
	return t
}

// A letGoRecord is read only for what was let go.
type letGoRecord struct{ letGo span.Ranges }

func (r *letGoRecord) Code(c *codec.Coder) {
	new(span.Series).Code(c)
	for range 4 {
		r.letGo = nil
		r.letGo.Code(c)
	}
	c.SkipRest()
}

func readLetGo(value []byte) span.Ranges {
	var r letGoRecord
	if value != nil {
		if err := codec.Decode(value, &r); err != nil {
			panic(err)
		}
	}
	return r.letGo
}

func (c *column) part(plan roster.Name) *part {
	p := c.parts[plan]
	if p == nil {
		p = &part{
			places: map[uint64]place{}, tallies: map[ident.ID]tally{},
			chunks: map[chunk]uint64{}, unfolded: map[push]uint64{},
		}
		c.parts[plan] = p
	}
	p.usable = nil
	return p
}

func setOrDelete[K comparable, V any](m map[K]V, key K, value V, present bool) {
	if present {
		m[key] = value
	} else {
		delete(m, key)
	}
}

// enter takes one record's content, which is nil if the record is no longer there.
func (c *column) enter(key []byte, value fields) {
	present := value != nil
	switch kind, rest := kindOf(key); kind {
	case "s":
		setOrDelete(c.segments, label(rest), true, present)
		for _, p := range c.parts {
			if len(p.places) > 0 {
				p.usable = nil
			}
		}
	case "c":
		source, segment := rest.id(), label(rest[len(rest)-len(label{}):])
		sources := slices.DeleteFunc(c.spares[segment], func(id ident.ID) bool { return id == source })
		if present {
			sources = append(sources, source)
		}
		setOrDelete(c.spares, segment, sources, len(sources) > 0)
	case "p":
		var pl place
		if present {
			pl = readPlace(c.owner, value)
		}
		setOrDelete(c.part(rest.plan()).places, rest.word(), pl, present)
	case "f":
		p := c.part(rest.plan())
		setOrDelete(p.chunks, chunk{int(binary.BigEndian.Uint16(rest.take(2))), rest.word()}, uint64(len(value)), present)
	case "u":
		setOrDelete(c.part(rest.plan()).unfolded, push{rest.id(), rest.word()}, uint64(len(value)), present)
	case "iS":
		ranges := readLetGo(value)
		setOrDelete(c.letGo, series(rest), ranges, len(ranges) > 0)
	case "iY":
		var t tally
		if present {
			t = readTally(value)
		}
		setOrDelete(c.part(rest.plan()).tallies, rest.id(), t, present)
	case "iR":
		if name := rest.plan(); present && value[1] == 'p' || c.parts[name] != nil {
			c.part(name).recorded = present
		}
	}
}

func (c *column) hasLetGo(segment label) bool {
	return len(c.letGo) > 0 && c.letGo[series(segment[:])].Has(binary.BigEndian.Uint64(segment[len(series{}):]))
}

func (c *column) hasWhole(segment label) bool {
	return c.segments[segment] && !c.hasLetGo(segment) || c.spares[segment] != nil
}

// usable is a part as a solver needs it.
type usable struct {
	own    span.Ranges   // of its hub's stream: both place and segment are there
	folded []uint64      // by source: how much of its stream is in the parity
	copied []span.Ranges // by source: of its stream, held unfolded
	parity []span.Ranges // by parity symbol: the sound positions
}

func (c *column) usable(p *part, plan *roster.Plan, me int) *usable {
	if p.usable != nil {
		return p.usable
	}
	n, symbols := len(plan.Members), plan.Matrix.Hubs[me].Parity
	u := &usable{folded: make([]uint64, n), copied: make([]span.Ranges, n), parity: make([]span.Ranges, len(symbols))}
	for _, end := range slices.Sorted(maps.Keys(p.places)) {
		if pl := p.places[end]; c.segments[pl.segment] {
			u.own = extended(u.own, pl.Range)
		}
	}
	for source, t := range p.tallies {
		hub, _ := plan.Index(source)
		u.folded[hub] = t.folded
		if t.received > t.folded {
			u.copied[hub] = p.copied(plan, hub, me)
		}
	}
	for i, terms := range symbols {
		var length uint64
		for _, t := range terms {
			length = max(length, plan.Layout(t.Hub).Length(u.folded[t.Hub], t.Symbol))
		}
		for at := uint64(0); at < length; at += parityChunk {
			if end := min(at+parityChunk, length); p.chunks[chunk{i, at}] == end-at {
				u.parity[i] = extended(u.parity[i], span.Range{From: at, To: end})
			}
		}
	}
	p.usable = u
	return u
}

// extended adds a range that starts no earlier than the others.
func extended(ranges span.Ranges, r span.Range) span.Ranges {
	if last := len(ranges) - 1; last >= 0 && ranges[last].To >= r.From {
		ranges[last].To = max(ranges[last].To, r.To)
		return ranges
	}
	return append(ranges, r)
}

// copied returns the ranges of a source's stream of which the holder has its share unfolded.
func (p *part) copied(plan *roster.Plan, source, holder int) (stream span.Ranges) {
	share, _ := plan.Share(source, holder)
	t := p.tallies[plan.Members[source]]
	var held span.Ranges
	for key, size := range p.unfolded {
		if key.source == plan.Members[source] {
			held = held.Union(span.Of(key.end-size, key.end))
		}
	}
	offset := func(inShare uint64) uint64 {
		past := func(n int) bool { return share.Size(t.folded+uint64(n)) >= inShare }
		return t.folded + uint64(sort.Search(int(t.received-t.folded), past))
	}
	for _, r := range held {
		stream = stream.Union(span.Of(offset(r.From), offset(r.To)))
	}
	return stream
}

// rosterRecords visits the sound ones.
func (m image) rosterRecords(visit func(kind byte, signer ident.ID, body fields)) {
	first, _ := m.find("iR")
	for _, r := range m[first:] {
		if !strings.HasPrefix(r.key, "iR") {
			return
		}
		if raw := content([]byte(r.key), r.value); raw != nil {
			visit(signedRecord(raw))
		}
	}
}

// mentions reports whether any sound record has a hub's id in it.
func (m image) mentions(id ident.ID) bool {
	return slices.ContainsFunc(m, func(r record) bool {
		named := strings.Contains(r.key, string(id[:])) || bytes.Contains(r.value, id[:])
		return named && content([]byte(r.key), r.value) != nil
	})
}

// payload is the bytes of segments, parity and copies.
func (m image) payload() (bytes int64) {
	for _, r := range m {
		if strings.Contains("sfuc", r.key[:1]) {
			bytes += int64(len(r.value) - 4)
		}
	}
	return bytes
}

// sizes splits the payload by kind and plan, for a trace.
func (m image) sizes() string {
	bytes := map[string]int{}
	for _, r := range m {
		switch kind := r.key[:1]; kind {
		case "s", "c":
			bytes[kind] += len(r.value) - 4
		case "f", "u":
			bytes[fmt.Sprintf("%s.%.2x", kind, r.key[1:])] += len(r.value) - 4
		}
	}
	return strings.TrimPrefix(fmt.Sprint(bytes), "map")
}
