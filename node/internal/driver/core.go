// Package driver does what a hub's state machine asks for. Core is the part that
// every driver shares, and Driver runs it on a real clock and network.
package driver

import (
	"errors"
	"fmt"
	"time"

	"meshnode/internal/kv"
	"meshnode/node/internal/hub"
	"meshnode/node/internal/store"
)

// A Core is a hub and its disk. It is not safe for concurrent use.
type Core struct {
	Hub  *hub.Hub
	DB   kv.DB
	disk kv.Disk
	// asked is what the hub has wanted, and the driver has yet to be told.
	asked hub.Ready
}

// Open loads a hub. A store that is damaged beyond opening is set aside, and the
// hub rebuilds its column from the mesh.
func Open(cfg hub.Config, disk kv.Disk, now time.Time) (*Core, error) {
	c := &Core{disk: disk}
	s, damage := c.openStore()
	err, where := damage, ""
	if errors.Is(damage, kv.ErrUnusable) {
		if where, err = disk.SetAside(); err != nil {
			return nil, fmt.Errorf("%w, and cannot be set aside: %w", damage, err)
		}
		s, err = c.openStore()
	}
	if err != nil {
		return nil, err
	}
	if c.Hub, err = hub.New(cfg, s, now); err != nil {
		return nil, errors.Join(err, c.DB.Close())
	}
	if damage != nil {
		c.Hub.SetAside(damage, where)
	}
	for _, wreck := range disk.Wrecks() {
		c.Hub.Salvage(wreck, func(event func()) (err error) {
			c.asked, err = c.Step(now, event)
			return err
		})
	}
	return c, nil
}

func (c *Core) openStore() (s *store.Store, err error) {
	if c.DB, err = c.disk.Open(); err != nil {
		return nil, err
	}
	if s, err = store.Open(c.DB); err != nil {
		return nil, errors.Join(err, c.DB.Close())
	}
	return s, nil
}

// Step runs an event, which may be nil, and writes what it commits. It returns
// what else the hub asks for, and why a write was refused.
func (c *Core) Step(now time.Time, event func()) (hub.Ready, error) {
	// A disk that has room again should not refuse the event for having been full.
	c.Hub.Advance(now)
	if event != nil && c.Hub.RetryWrite() {
		c.asked, _ = c.drain()
	}
	if event != nil {
		event()
	}
	return c.drain()
}

func (c *Core) drain() (_ hub.Ready, refusal error) {
	for {
		r := c.Hub.Ready()
		if r.Commit == nil {
			r.Calls, r.Jobs, r.Compact = append(c.asked.Calls, r.Calls...), append(c.asked.Jobs, r.Jobs...), c.asked.Compact || r.Compact
			c.asked = hub.Ready{}
			return r, refusal
		}
		var err error
		if r.Outgrow {
			err = c.disk.Outgrow()
		}
		if err == nil {
			err = c.DB.Write(r.Commit)
		}
		c.Hub.Committed(err)
		if err != nil {
			refusal = err
		}
	}
}
