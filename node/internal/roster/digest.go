package roster

import "slices"

// MaxBuckets bounds the length of a digest.
const MaxBuckets = 256

// Digest sums the roster up in buckets, so that two rosters which nearly
// agree need list only the buckets in which they differ.
func (r *Roster) Digest() []uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.digest(min(len(r.records)/16+1, MaxBuckets))
}

// Sum is a digest of one bucket.
func (r *Roster) Sum() uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.digest(1)[0]
}

func (r *Roster) digest(buckets int) []uint64 {
	sums := make([]uint64, buckets)
	for key, rec := range r.records {
		sums[int(key[0])%buckets] ^= rec.Hash
	}
	return sums
}

// Differences returns the buckets in which another's digest differs from this
// roster's, and this roster's entries in them.
func (r *Roster) Differences(theirs []uint64) (buckets []int, entries []Entry) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i, sum := range r.digest(len(theirs)) {
		if sum != theirs[i] {
			buckets = append(buckets, i)
		}
	}
	for key, rec := range r.records {
		if slices.Contains(buckets, int(key[0])%len(theirs)) {
			entries = append(entries, rec.Entry)
		}
	}
	return buckets, entries
}

// Compare takes another's Differences from a digest of that size, and returns
// the records to ask it for and those to offer it.
func (r *Roster) Compare(size int, buckets []int, theirs []Entry) (want, offer []Name) {
	r.mu.Lock()
	defer r.mu.Unlock()
	listed := make(map[Name]Entry, len(theirs))
	for _, e := range theirs {
		listed[e.Key] = e
		if rec := r.records[e.Key]; rec == nil && !r.forgotten[e.Key] || rec != nil && e.after(rec.Entry) {
			want = append(want, e.Key)
		}
	}
	for key, rec := range r.records {
		if e, ok := listed[key]; (!ok || rec.after(e)) && slices.Contains(buckets, int(key[0])%size) {
			offer = append(offer, key)
		}
	}
	slices.SortFunc(want, CompareNames)
	slices.SortFunc(offer, CompareNames)
	return want, offer
}
