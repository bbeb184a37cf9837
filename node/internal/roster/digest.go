package roster

import (
	"slices"
)

// Sum is equal for rosters that have the same records.
func (r *Roster) Sum() uint64 { return r.sum }

// Since lists, in order, the plans that pass, and the other records that have
// come since the roster had so many changes or are about some hubs.
func (r *Roster) Since(changes uint64, hubs Subjects, plans func(*Plan) bool) (entries []Entry) {
	for _, rec := range r.records {
		if p, isPlan := rec.body.(*Plan); isPlan && plans(p) || !isPlan && (rec.change > changes || hubs.Has(rec.About[0]) || hubs.Has(rec.About[1])) {
			entries = append(entries, rec.Entry)
		}
	}
	slices.SortFunc(entries, compareEntries)
	return entries
}

// Has reports whether the roster has another's entry, or a later one.
func (r *Roster) Has(e Entry) bool {
	rec := r.records[e.Key]
	return rec != nil && !e.after(rec.Entry)
}

// Lacks reports whether another roster's entry would be news.
func (r *Roster) Lacks(e Entry) bool { return !r.Has(e) && !r.forgotten[e.Key] }

// The rest is how hubs of level 1 compare rosters. They are not told of the
// records that they cannot read.

// MaxBuckets bounds the length of a digest.
const MaxBuckets = 256

// Digest sums the roster up in buckets, so that two rosters which nearly
// agree need list only the buckets in which they differ.
func (r *Roster) Digest() []uint64 { return r.digest(min(len(r.records)/16+1, MaxBuckets)) }

func (r *Roster) digest(buckets int) []uint64 {
	sums := make([]uint64, buckets)
	for key, rec := range r.records {
		if rec.forLevel1() {
			sums[int(key[0])%buckets] ^= rec.Hash
		}
	}
	return sums
}

// Differences returns the buckets in which another's digest differs from this
// roster's, and this roster's entries in them.
func (r *Roster) Differences(theirs []uint64) (buckets []int, entries []Entry) {
	for i, sum := range r.digest(len(theirs)) {
		if sum != theirs[i] {
			buckets = append(buckets, i)
		}
	}
	return buckets, r.inBuckets(len(theirs), buckets)
}

func (r *Roster) inBuckets(size int, buckets []int) (entries []Entry) {
	for key, rec := range r.records {
		if rec.forLevel1() && slices.Contains(buckets, int(key[0])%size) {
			entries = append(entries, rec.Entry)
		}
	}
	slices.SortFunc(entries, compareEntries)
	return entries
}

// Compare takes another's Differences from a digest of that size, and returns
// the records to ask it for and those to offer it.
func (r *Roster) Compare(size int, buckets []int, theirs []Entry) (want, offer []Name) {
	listed := make(map[Name]Entry, len(theirs))
	for _, e := range theirs {
		listed[e.Key] = e
		if r.Lacks(e) {
			want = append(want, e.Key)
		}
	}
	for _, mine := range r.inBuckets(size, buckets) {
		if e, ok := listed[mine.Key]; !ok || mine.after(e) {
			offer = append(offer, mine.Key)
		}
	}
	return want, offer
}
