package api

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"meshnode/internal/output/export"
)

// params reads a query strictly: a misspelt "wait" or "tz" must not pass in silence.
type params struct {
	left url.Values // not asked for yet
	err  error
}

func paramsOf(r *http.Request) *params {
	values, err := url.ParseQuery(r.URL.RawQuery)
	return &params{values, err}
}

func (p *params) fail(name string, err error) {
	if err != nil && p.err == nil {
		p.err = fmt.Errorf("parameter %s: %w", name, err)
	}
}

func (p *params) all(name string) []string {
	values := p.left[name]
	delete(p.left, name)
	return values
}

// list takes commas as well as repeats.
func (p *params) list(name string) []string {
	return strings.FieldsFunc(strings.Join(p.all(name), ","), func(r rune) bool { return r == ',' })
}

func (p *params) text(name string) string { return cmp.Or(p.all(name)...) }

// flag is true for "name" alone too.
func (p *params) flag(name string) bool {
	given := p.left.Has(name)
	on, err := strconv.ParseBool(cmp.Or(p.text(name), strconv.FormatBool(given)))
	p.fail(name, err)
	return on
}

func (p *params) duration(name string, otherwise time.Duration) time.Duration {
	d, err := time.ParseDuration(cmp.Or(p.text(name), otherwise.String()))
	p.fail(name, err)
	return d
}

// zone is nil if none is given.
func (p *params) zone(name string) *time.Location {
	text := p.text(name)
	if text == "" {
		return nil
	}
	zone, err := time.LoadLocation(text)
	p.fail(name, err)
	return zone
}

func (p *params) time(name string, zone *time.Location) time.Time {
	t, err := export.ParseTime(p.text(name), cmp.Or(zone, time.UTC))
	p.fail(name, err)
	return t
}

// done returns the first thing that was wrong with the query.
func (p *params) done() error {
	switch {
	case p.err != nil:
		return badRequest(p.err)
	case len(p.left) > 0:
		return badRequest(fmt.Errorf("unknown parameter %q", slices.Sorted(maps.Keys(p.left))[0]))
	}
	return nil
}
