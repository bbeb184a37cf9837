package hub

import (
	"maps"
	"time"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/source"
)

// grants share out the room that healing may take, so that it is not promised twice.
type grants struct {
	*basics
	given map[ident.ID]grant // by source
}

type grant struct {
	bytes uint64
	until time.Time
}

// free is the room that no source may still be about to use.
func (g *grants) free() uint64 {
	free := min(g.store.Spare(), codec.MaxOffset-1)
	for _, one := range g.given {
		if g.out.Now.Before(one.until) {
			free -= min(free, one.bytes)
		}
	}
	return free
}

// give replaces a source's grant with a share of what is free.
func (g *grants) give(id ident.ID, sources int) uint64 {
	maps.DeleteFunc(g.given, func(other ident.ID, one grant) bool { return other == id || !g.out.Now.Before(one.until) })
	bytes := g.free() / uint64(sources+1)
	g.given[id] = grant{bytes, g.out.Now.Add(2 * source.RoomLasts)} // its last push may be slow to come
	return bytes
}

func (g *grants) use(id ident.ID, bytes int) {
	if one, ok := g.given[id]; ok {
		g.given[id] = grant{one.bytes - min(one.bytes, uint64(bytes)), one.until}
	}
}
