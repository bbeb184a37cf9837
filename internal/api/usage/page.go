package usage

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math"
	"regexp"
	"slices"
	"time"

	"meshnode/internal/output"
	"meshnode/internal/output/decimal"
	"meshnode/internal/output/register"
	"meshnode/internal/output/table"
	"meshnode/node/report"
)

// A Question asks for a page of one meter's use.
type Question struct {
	Meter string     // if empty, the one with the latest day
	By    string     // "day", "week", "month" or "year"
	Stat  table.Stat // for values of unknown kind: sum, delta or mean; if empty, a guess
	Back  int        // pages before the latest
}

// A Page is one meter's use in a run of spans.
type Page struct {
	Meters  []string `json:"meters"`
	Meter   string   `json:"meter"`
	Zone    string   `json:"zone"`
	Starts  []string `json:"starts"` // the first date of each span
	Series  []Series `json:"series"`
	Earlier bool     `json:"earlier"` // there is use before this page
	// Counting says that the figures are not whole yet.
	Counting bool     `json:"counting"`
	Notices  []string `json:"notices"`
}

// A Series has a value for each span, which is empty if the span has nothing.
type Series struct {
	Name   string     `json:"name"`
	Stat   table.Stat `json:"stat"`
	Known  bool       `json:"known"` // from the meter's protocol, so the question's Stat does not apply
	Values []string   `json:"values"`
	Total  string     `json:"total"` // of the page
}

var views = map[string]struct {
	span  string
	spans int // on a page
}{"day": {"1d", 31}, "week": {"1w", 26}, "month": {"1mo", 24}, "year": {"1y", 12}}

const (
	maxBack  = 4000 // three centuries of days
	patience = 2 * time.Second
)

// Page counts what is new first, but answers with what it has if that takes long.
// An error says what is wrong with the question.
func (b *Book) Page(ctx context.Context, q Question) (Page, error) {
	view, ok := views[q.By]
	switch {
	case !ok:
		return Page{}, fmt.Errorf("parameter by: %q is not day, week, month or year", q.By)
	case !slices.Contains([]table.Stat{"", table.Sum, table.Delta, table.Mean}, q.Stat):
		return Page{}, fmt.Errorf("parameter stat: %q is not sum, delta or mean", q.Stat)
	case q.Back < 0 || q.Back > maxBack:
		return Page{}, fmt.Errorf("parameter back: %d is not from 0 to %d", q.Back, maxBack)
	}
	looking, done := context.WithCancel(ctx)
	defer done()
	page := Page{Counting: !b.catchUp(looking), Zone: b.cfg.Zone.String(), Meters: []string{}, Starts: []string{}, Series: []Series{}}
	if page.Zone == "Local" {
		page.Zone, _ = time.Now().In(b.cfg.Zone).Zone()
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	page.Notices = b.notices()
	today, latest := dateOf(time.Now(), b.cfg.Zone), int32(math.MinInt32)
	for _, name := range slices.SortedFunc(maps.Keys(b.ledger.Meters), report.CompareNames) {
		if accounts := b.ledger.Meters[name].filled(); len(accounts) > 0 {
			page.Meters = append(page.Meters, name)
			if _, last := extent(accounts, today); last > latest {
				page.Meter, latest = name, last
			}
		}
	}
	page.Meter = cmp.Or(q.Meter, page.Meter)
	if !slices.Contains(page.Meters, page.Meter) {
		return page, nil
	}
	var span table.Span
	if err := span.Set(view.span); err != nil {
		return page, err
	}
	accounts := b.ledger.Meters[page.Meter].filled()
	first, last := extent(accounts, today)
	borders := borders(span, view.spans, q.Back, first, last)
	for _, start := range borders[:len(borders)-1] {
		page.Starts = append(page.Starts, timeOf(start).Format(time.DateOnly))
	}
	for _, a := range accounts {
		a = a.settled(b.cfg.Zone)
		s := Series{Name: a.Name, Stat: cmp.Or(a.Stat, q.Stat, a.guess()), Known: a.Stat != "", Values: []string{}}
		for i := range page.Starts {
			s.Values = append(s.Values, a.between(borders[i], borders[i+1], s.Stat))
		}
		s.Total = a.between(borders[0], borders[len(borders)-1], s.Stat)
		if page.Series = append(page.Series, s); s.Stat == table.Delta {
			page.Notices = append(page.Notices, a.oddities(borders[0], borders[len(borders)-1], b.cfg.Zone)...)
		}
	}
	page.Series = slices.Insert(page.Series, 0, overTariffs(page.Series)...)
	if b.ledger.Meters[page.Meter].Misdated {
		page.Notices = append(page.Notices,
			"Readings dated by a clock that was not set are left out. meshnode collect --every lists them.")
	}
	page.Earlier = first < borders[0]
	return page, nil
}

var tariff = regexp.MustCompile(`_t\d+_`)

// overTariffs adds up the registers of a meter that counts only by tariff, since
// a household asks first how much it used in all.
func overTariffs(all []Series) (sums []Series) {
	plus := func(a, b string) string {
		x, errX := decimal.Parse(a)
		y, errY := decimal.Parse(b)
		if errX != nil || errY != nil { // one is empty
			return a + b
		}
		return x.Plus(y).String()
	}
	for _, s := range all {
		whole := tariff.ReplaceAllString(s.Name, "_")
		if !s.Known || slices.ContainsFunc(all, func(other Series) bool { return other.Name == whole }) {
			continue
		}
		whole += " (all tariffs)"
		at := slices.IndexFunc(sums, func(sum Series) bool { return sum.Name == whole })
		if at < 0 {
			at, sums = len(sums), append(sums, Series{Name: whole, Stat: s.Stat, Known: true, Values: make([]string, len(s.Values))})
		}
		sum := &sums[at]
		sum.Total = plus(sum.Total, s.Total)
		for i, value := range s.Values {
			sum.Values[i] = plus(sum.Values[i], value)
		}
	}
	return sums
}

// catchUp reports whether the book is up to date. If so, no other count begins until ctx ends.
func (b *Book) catchUp(ctx context.Context) (done bool) {
	mine, late := ask{make(chan struct{}), ctx.Done()}, time.After(patience)
	for asks := b.asks; ; asks = nil {
		select {
		case asks <- mine:
		case <-mine.counted:
			return true
		case <-late:
			return false
		case <-ctx.Done():
			return false
		}
	}
}

func (b *Book) notices() []string {
	notices := []string{}
	if b.failure != nil {
		notices = append(notices, "The stored readings could not all be counted: "+b.failure.Error())
	}
	if b.ledger.Sealed > 0 {
		notices = append(notices, "Sealed readings are left out, since a hub has no key to them. meshnode collect --every --identity gives their totals.")
	}
	if b.ledger.Crowded {
		notices = append(notices, fmt.Sprintf("Only the first %d series are shown. meshnode collect --every gives all.", maxSeries))
	}
	return notices
}

// extent passes over days in the future, which a wild clock leaves, unless there are no others.
func extent(accounts []*account, today int32) (first, last int32) {
	first = accounts[0].Days[0].Date
	for _, a := range accounts {
		first = min(first, a.Days[0].Date)
	}
	last = first
	for _, a := range accounts {
		if i, _ := a.find(today + 2); i > 0 {
			last = max(last, a.Days[i-1].Date)
		}
	}
	return first, last
}

// borders returns the first day of each span on a page, and the day after them.
func borders(span table.Span, spans, back int, first, last int32) []int32 {
	start := func(date int32) int32 { return dateOf(span.Start(timeOf(date), time.UTC), time.UTC) }
	end := last + 1
	for start(end) <= last {
		end++
	}
	for n := 0; n < back*spans && end > first; n++ {
		end = start(end - 1)
	}
	all := []int32{end}
	for len(all) <= spans && all[0] > first {
		all = slices.Insert(all, 0, start(all[0]-1))
	}
	return all
}

// guess takes a series that rises, and hardly ever falls but for a glitch, for a register.
func (a *account) guess() table.Stat {
	var ups, downs, leftOut int64
	for i, d := range a.Days {
		if i > 0 {
			d.step(d.First.Minus(a.Days[i-1].Last))
		}
		ups, downs, leftOut = ups+int64(d.Ups), downs+int64(d.Downs), leftOut+int64(d.LeftOut)
	}
	if ups > 4*leftOut { // among amounts, the rule would leave out far more
		downs = max(0, downs-leftOut)
	}
	if ups > 50*downs {
		return table.Delta
	}
	return table.Sum
}

// between returns the statistic of the days from one up to, but without, another.
func (a *account) between(from, to int32, stat table.Stat) string {
	var (
		total decimal.Number
		count int64
	)
	for i, _ := a.find(from); i < len(a.Days) && a.Days[i].Date < to; i++ {
		d := &a.Days[i]
		if stat == table.Delta {
			total, count = total.Plus(d.Rises), count+int64(d.Steps)
		} else {
			total, count = total.Plus(d.Sum), count+int64(d.Count)
		}
	}
	switch {
	case count == 0:
		return ""
	case stat == table.Mean:
		total = total.Over(count)
	}
	return total.String()
}

// oddities has a notice if the rule for registers has set values aside in those days.
func (a *account) oddities(from, to int32, zone *time.Location) []string {
	var (
		first *register.Step
		count int32
	)
	for i, _ := a.find(from); i < len(a.Days) && a.Days[i].Date < to; i++ {
		first, count = cmp.Or(first, a.Days[i].FirstOdd), count+a.Days[i].Odd
	}
	if first == nil {
		return nil
	}
	what := "is taken for a new meter, so the step to it counts as nothing"
	if first.Kind.LeftOut() {
		what = "is out of line, and is left out"
	}
	notice := fmt.Sprintf("%s: %s at %s %s.", a.Name, first.Value, first.At.In(zone).Format(time.DateTime), what)
	if count > 1 {
		notice += fmt.Sprintf(" meshnode collect --every lists all %d such values.", count)
	}
	return []string{notice}
}

// filled leaves out the accounts that a recount has emptied for the moment.
func (m *meter) filled() []*account {
	return slices.DeleteFunc(slices.Clone(m.Accounts), func(a *account) bool { return len(a.Days) == 0 })
}

// CSV returns the page with a row for each span and a column for each series.
func (p Page) CSV() []byte {
	b := []byte("meter,from")
	for _, s := range p.Series {
		b = output.AppendCell(append(b, ','), s.Name)
	}
	for i, start := range p.Starts {
		b = append(output.AppendCell(append(b, '\n'), p.Meter), ","+start...)
		for _, s := range p.Series {
			b = append(b, ","+s.Values[i]...)
		}
	}
	return append(b, '\n')
}
