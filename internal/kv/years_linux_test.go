package kv

import (
	"encoding/binary"
	"flag"
	"fmt"
	"hash/crc32"
	"math/bits"
	"os"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

var (
	grownSize    = flag.Float64("gib", 4.2, "how large BenchmarkYears makes its store")
	measuredDays = flag.Int("days", daysAPlan, "over how many days it measures, each time; volumes are tidied only now and then")
)

const (
	flushesADay = 8640
	daysAPlan   = 30
	segmentSize = 270 // ten telegrams
	chunkSize   = 1024
)

// A lineUp stands for records in their order.
type lineUp struct{ count, sum uint32 }

func (l *lineUp) add(op Op) {
	l.count, l.sum = l.count+1, crc32.Update(crc32.Update(l.sum, castagnoli, op.Key), castagnoli, op.Value)
}

// A household makes the records of a hub with a telegram a second, which holds
// three parity symbols. Each has four terms, whose sources' rates differ.
type household struct {
	flush    int
	segments lineUp
	terms    [12]int // how far each is folded under this plan
	noise    []byte
}

func wordKey(kind string, owner []byte, numbers ...int) []byte {
	k := append([]byte(kind), owner...)
	for _, n := range numbers {
		k = binary.BigEndian.AppendUint64(k, uint64(n))
	}
	return k
}

func (h *household) plan() []byte         { return h.noise[2000+h.flush/(daysAPlan*flushesADay):][:16] }
func (h *household) segment(n int) []byte { return h.noise[n%1999:][:segmentSize] }
func (h *household) segmentKey(n int) []byte {
	return wordKey("s", h.noise[:32], n/(100*flushesADay), n) // a restart every 100 days
}

// next returns a flush's commits: one for its own segment, and two for its neighbours'
// pushes.
func (h *household) next() (commits [3][]Op) {
	n, plan := h.flush, h.plan()
	if h.flush++; n%(daysAPlan*flushesADay) == 0 {
		clear(h.terms[:])
	}
	ledger := Op{[]byte("l"), h.segment(n)[:12]}
	commits[0] = []Op{{h.segmentKey(n), h.segment(n)}, {wordKey("p", plan, n), h.segment(n)[:32]}}
	commits[0] = append(commits[0], Op{wordKey("iS", h.noise[:32], 1), h.segment(n)[:60]}, Op{wordKey("iT", plan), h.segment(n)[:32]}, ledger)
	h.segments.add(commits[0][0])
	for push := 1; push <= 2; push++ {
		term := (n/64 + 6*push) % len(h.terms)
		from := h.terms[term]
		h.terms[term] += segmentSize * (89 + 2*term) / 100
		for chunk := from / chunkSize; chunk*chunkSize < h.terms[term]; chunk++ {
			commits[push] = append(commits[push], Op{parityKey(plan, term%3, chunk*chunkSize), h.noise[n%1999:][:chunkSize]})
		}
		source := slices.Concat(plan, h.noise[push:][:32])
		commits[push] = append(commits[push], Op{wordKey("u", source, n), h.segment(n)}, Op{Key: wordKey("u", source, n-1)},
			Op{wordKey("iY", plan, term/2, 0, 0, 0), h.segment(n)[:72]}, ledger)
	}
	return commits
}

func parityKey(plan []byte, symbol, position int) []byte {
	return wordKey("f", slices.Concat(plan, []byte{0, byte(symbol)}), position)
}

// live makes some days' records with as few commits as it can.
func (h *household) live(b *testing.B, db DB, days int) {
	var ops []Op
	for n := range days * flushesADay {
		commits := h.next()
		if ops = append(ops, slices.Concat(commits[:]...)...); len(ops) > 1500 || n == days*flushesADay-1 {
			must(b, db.Write(ops))
			ops = ops[:0]
		}
	}
}

// age writes the bytes that a plan leaves for good, in few and large records.
func (h *household) age(b *testing.B, db DB) {
	const grain, month = 180, daysAPlan * flushesADay
	var ops []Op
	h.flush = (h.flush + month - 1) / month * month
	for plan, end := h.plan(), h.flush+month; h.flush < end; h.flush += grain {
		part := func(size int) []byte { return h.noise[h.flush%1999:][:grain*size] }
		segment := Op{h.segmentKey(h.flush), part(segmentSize + 5)}
		h.segments.add(segment)
		ops = append(ops, segment, Op{wordKey("p", plan, h.flush), part(37)})
		for symbol := range 3 {
			ops = append(ops, Op{parityKey(plan, symbol, h.flush), part(60)})
		}
		if len(ops) == 50 {
			must(b, db.Write(ops))
			ops = ops[:0]
		}
	}
}

func procNumber(b *testing.B, file, name string) (n float64) {
	text, err := os.ReadFile("/proc/self/" + file)
	_, rest, _ := strings.Cut(string(text), "\n"+name+":")
	_, scanErr := fmt.Sscan(rest, &n)
	must(b, err, scanErr)
	return n
}

func cpuTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// A volumeMeter counts the pages that are written outside Badger.
type volumeMeter struct {
	lengths map[string]int64
	bytes   int64
}

func (m *volumeMeter) sync(file *os.File) error {
	if info, err := file.Stat(); err == nil && !info.IsDir() {
		m.bytes += pages(info.Size()) - m.lengths[file.Name()]&^4095
		if strings.HasSuffix(file.Name(), volumeEnding) {
			m.lengths[file.Name()] = info.Size()
		}
	}
	return file.Sync()
}

// BenchmarkYears takes a store past 4 GiB, measures it at the start and at the
// end, and draws the line on to ten years. It needs a real disk.
func BenchmarkYears(b *testing.B) {
	for b.Loop() {
		f, h, meter := Folder{Path: b.TempDir()}, &household{noise: value(0, 64<<10)}, &volumeMeter{lengths: map[string]int64{}}
		db, err := f.open(meter.sync)
		must(b, err)
		measure := func() []float64 {
			before := meter.bytes
			h.live(b, db, *measuredDays-1)
			written, beforeLastDay := procNumber(b, "io", "write_bytes"), meter.bytes
			for range flushesADay {
				for _, ops := range h.next() {
					must(b, db.Write(ops))
				}
			}
			written = procNumber(b, "io", "write_bytes") - written - float64(meter.bytes-beforeLastDay)
			volumes := float64(meter.bytes-before) / float64(*measuredDays)

			must(b, db.Close())
			start := cpuTime()
			db, err = f.open(meter.sync)
			must(b, err)
			db.Scan([]byte("i"), nil, func(_, _ []byte) bool { return true })
			start = cpuTime() - start

			var read lineUp
			if db.Scan([]byte("s"), nil, func(k, v []byte) bool { read.add(Op{k, v}); return true }); read != h.segments {
				b.Fatalf("%d of %d segments came back, or some differ", read.count, h.segments.count)
			}
			var memory runtime.MemStats
			runtime.GC()
			runtime.ReadMemStats(&memory)
			return []float64{
				float64(h.flush) / flushesADay / 365, float64(onDisk(b, f)) / (1 << 30), float64(len(db.archive.catalogue.Volumes)),
				written / 1e6, volumes / 1e6, start.Seconds() * 1000, float64(memory.HeapAlloc) / (1 << 20), float64(len(files("/proc/self/fd", ""))),
			}
		}
		young := measure()
		for float64(db.Size()) < *grownSize*(1<<30) {
			h.age(b, db)
		}
		old := measure()
		must(b, db.Close())
		b.Logf("%d-bit %22s %10s %10s", bits.UintSize, "young", "grown", "ten years")
		for i, name := range []string{"years", "GiB", "volumes", "log, MB a day", "volumes, MB a day", "start, CPU ms", "heap, MiB", "descriptors"} {
			b.Logf("%-18s %10.2f %10.2f %10.2f", name, young[i], old[i], young[i]+(old[i]-young[i])*(10-young[0])/(old[0]-young[0]))
		}
	}
}
