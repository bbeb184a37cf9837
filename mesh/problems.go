package mesh

import (
	"log/slog"
	"maps"
	"slices"
	"sync"
)

// problems holds at most one notice a subject, so that a retry does not log it again.
type problems struct {
	log     *slog.Logger
	mu      sync.Mutex
	current map[string]string
}

func (p *problems) set(subject, notice string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.current[subject] != notice {
		p.current[subject] = notice
		p.log.Warn(notice)
	}
}

func (p *problems) clear(subject string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.current, subject)
}

func (p *problems) list() []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Sorted(maps.Values(p.current))
}
