package node

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/mesh"
	"meshnode/node/internal/driver"
	"meshnode/node/internal/hub"
	"meshnode/node/internal/meters"
	"meshnode/node/internal/span"
	"meshnode/node/internal/wire"
)

const (
	// Changed books are saved and handed round this often, so a flush costs no commit.
	handRoundEvery = 15 * time.Minute
	// News goes at once when puts pause, but of that only a burst, and then one in every hurryEvery.
	hurryBurst, hurryEvery = 32, 5 * time.Minute
	putPause               = 200 * time.Millisecond
	// bulk is how many readings make a put news at a hub with live inputs.
	bulk = 1000
	// A smallSummary fits one datagram, which is cheaper than any turn in the background.
	smallSummary = 1000
)

// A bookkeeper counts a hub's segments by meter, and gives neighbours the
// summary. It runs beside the hub's state machine, since no reading's safety rests on it.
type bookkeeper struct {
	driver  *driver.Driver
	live    bool
	stirs   chan struct{}
	flushes chan chan<- bool // each is told whether there was anything to wait for
	bulky   atomic.Bool
	stop    context.CancelFunc
	done    sync.WaitGroup

	books      *meters.Books
	unreadable span.Set // tried again after each handing round
	changed    bool     // since the last summary
	news       bool     // and worth hurrying for
	summary    []byte
	made       time.Time
	rested     time.Time // when the allowance for hurrying is whole again
	given      map[ident.ID]gift
	// giving is closed when the calls under way have ended, and until then given is theirs.
	giving chan struct{}
}

// A gift is the last try to give a neighbour the summary.
type gift struct {
	link  uint64
	taken bool
	at    time.Time
}

func startBookkeeper(d *driver.Driver, live bool) *bookkeeper {
	k := &bookkeeper{driver: d, live: live, stirs: make(chan struct{}, 1), flushes: make(chan chan<- bool), made: time.Now(), unreadable: span.Set{}}
	d.Look(func() { k.books = d.Hub.Books().Clone() })
	// Nobody knows what the neighbours were last given.
	k.changed = len(k.books.Counted()) > 0
	k.news = k.changed
	ctx, stop := context.WithCancel(context.Background())
	k.stop = stop
	k.done.Go(func() { k.run(ctx) })
	return k
}

func (k *bookkeeper) Close() error {
	k.stop()
	k.done.Wait()
	return nil
}

// stored tells of a put.
func (k *bookkeeper) stored(readings int) {
	if !k.live || readings >= bulk {
		k.bulky.Store(true)
	}
	select {
	case k.stirs <- struct{}{}:
	default:
	}
}

// flush gives the neighbours a moment to hear of what was put, if that is news.
func (k *bookkeeper) flush(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	for busy := make(chan bool, 1); ; {
		select {
		case k.flushes <- busy:
		case <-ctx.Done():
			return
		}
		select {
		case again := <-busy:
			if !again {
				return
			}
		case <-ctx.Done():
			return
		}
	}
}

func (k *bookkeeper) run(ctx context.Context) {
	for timer := time.NewTimer(0); ; {
		select {
		case <-ctx.Done():
			return
		case <-k.stirs:
			k.count(ctx)
			timer.Reset(putPause)
			if time.Since(k.made) < handRoundEvery { // or puts that never pause would put it off for ever
				continue
			}
			k.handRound(ctx, k.count(ctx))
		case <-k.driver.Awaited(): // the summary goes beside the pushes, so that flush seldom has to wait
			k.handRound(ctx, k.count(ctx))
		case busy := <-k.flushes:
			k.handRound(ctx, k.count(ctx))
			if giving := k.giving; giving == nil {
				busy <- false
			} else {
				k.done.Go(func() { <-giving; busy <- true })
			}
		case <-timer.C: // segments also come by adoption and mending, and expire
			k.handRound(ctx, k.count(ctx))
		}
		timer.Reset(time.Second)
	}
}

// count brings the books up to the hub's stock, which it returns.
func (k *bookkeeper) count(ctx context.Context) (stock hub.Stock) {
	bulky := k.bulky.Swap(false)
	k.driver.Look(func() { stock = k.driver.Hub.Stock() })
	if k.books.KeepTo(stock.Have) {
		k.changed, k.news = true, true
		k.show()
	}
	var decoder segment.Decoder
	k.news = k.news || bulky
	for began, saved := time.Now(), time.Now(); ctx.Err() == nil; {
		left := stock.Have.Minus(k.books.Counted(), k.unreadable)
		if len(left) == 0 {
			break
		}
		turn := time.Now()
		var fetched wire.Fetched
		if wire.Call(ctx, k.driver, nil, &wire.Fetch{Set: left.First(256), Period: wire.Always}, &fetched) != nil || len(fetched.Passed) == 0 {
			break
		}
		for _, raw := range fetched.Segments {
			if seg, err := segment.Parse(raw); err == nil && ctx.Err() == nil {
				k.news = k.books.Add(seg, nameOf(stock, seg.Hub), &decoder) || k.news
			}
		}
		k.unreadable.Include(fetched.Passed.Minus(k.books.Counted()))
		k.changed = true
		k.show()
		// Years of readings take long: leave the hub half of a core, and keep what is done.
		if time.Since(began) > 2*time.Second {
			k.driver.Sleep(ctx, time.Since(turn))
		}
		if time.Since(saved) > handRoundEvery {
			saved = time.Now()
			_ = k.driver.Do(func() { k.driver.Hub.SaveBooks() })
		}
	}
	return stock
}

func nameOf(stock hub.Stock, id ident.ID) string {
	if a := stock.View.Hubs[id]; a != nil {
		return a.Name
	}
	return ""
}

func (k *bookkeeper) show() {
	books := k.books.Clone()
	k.driver.Look(func() { k.driver.Hub.SetBooks(books) })
}

// handRound makes a summary if one is due, and gives it to the keepers that lack it.
func (k *bookkeeper) handRound(ctx context.Context, stock hub.Stock) {
	if k.giving != nil {
		select {
		case <-k.giving:
			k.giving = nil
		default:
			return
		}
	}
	now := time.Now()
	if k.rested.Before(now) {
		k.rested = now
	}
	due := now.Sub(k.made) >= handRoundEvery
	if due {
		k.made, k.unreadable = now, span.Set{}
	}
	if hurried := k.news && k.rested.Sub(now) < hurryBurst*hurryEvery; k.changed && (due || hurried) && ctx.Err() == nil {
		if !due {
			k.rested = k.rested.Add(hurryEvery)
		}
		_ = k.driver.Do(func() { k.summary = k.driver.Hub.SaveBooks() })
		k.changed, k.news, k.made, k.given = false, false, now, map[ident.ID]gift{}
	}
	var lacking []ident.ID
	for id, link := range stock.Keepers {
		if last := k.given[id]; k.summary != nil && (last.link != link || !last.taken && now.Sub(last.at) >= hurryEvery) {
			lacking = append(lacking, id)
		}
	}
	if len(lacking) > 0 {
		giving := make(chan struct{})
		k.giving = giving
		k.done.Go(func() { k.give(ctx, lacking, stock); close(giving) })
	}
}

func (k *bookkeeper) give(ctx context.Context, lacking []ident.ID, stock hub.Stock) {
	if len(k.summary) > smallSummary {
		ctx = mesh.Background(ctx)
	}
	errs := make([]error, len(lacking))
	k.driver.Each(len(lacking), 4, func(i int) {
		errs[i] = wire.Call(ctx, k.driver, lacking[i:i+1], &wire.KeepMeters{Summary: k.summary}, new(wire.Done))
	})
	for i, id := range lacking {
		k.given[id] = gift{stock.Keepers[id], errs[i] == nil, time.Now()}
	}
}
