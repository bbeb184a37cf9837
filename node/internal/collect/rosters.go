package collect

import (
	"context"
	"errors"
	"slices"

	"meshnode/node/internal/roster"
	"meshnode/node/internal/wire"
)

// mergeRosters adds the hubs' rosters to the collector's. It lists each distinct
// one once, fetches each record from one hub, and fills in the errors of those that fail.
func (c *Collector) mergeRosters(ctx context.Context, columns []*column, errs []error) {
	for ctx.Err() == nil {
		var round []int
		sums := map[uint64]bool{}
		for i, col := range columns {
			if errs[i] == nil && !c.merged[col.sum] && !sums[col.sum] && len(round) < 4*parallelCalls {
				round, sums[col.sum] = append(round, i), true
			}
		}
		if len(round) == 0 {
			return
		}
		lists, wants, records := make([][]roster.Entry, len(round)), make([][]roster.Name, len(round)), make([][][]byte, len(round))
		var digest []uint64
		if slices.ContainsFunc(round, func(i int) bool { return columns[i].expired == nil }) {
			digest = c.roster.Digest()
		}
		c.Each(len(round), parallelCalls, func(n int) { lists[n], errs[round[n]] = c.list(ctx, columns[round[n]], digest) })
		asked := map[roster.Entry]bool{}
		for n, list := range lists {
			for _, e := range list {
				if c.roster.Lacks(e) && !asked[e] && !c.shedding.has(e.Key) {
					asked[e], wants[n] = true, append(wants[n], e.Key)
				}
			}
		}
		failed := make([]bool, len(round))
		c.Each(len(round), parallelCalls, func(n int) {
			if i := round[n]; len(wants[n]) > 0 {
				records[n], errs[i] = c.records(ctx, columns[i], wants[n])
				failed[n] = errs[i] != nil
			}
		})
		for n, i := range round {
			for _, raw := range records[n] {
				if _, err := c.roster.Add(raw); err != nil {
					c.refused = true
					c.notice("%s sent a record that was refused: %v", columns[i].name, err)
				}
			}
			// What a failed hub was to send, the others are asked for in the next round.
			if errs[i] == nil && !slices.Contains(failed, true) {
				c.merged[columns[i].sum] = true
			}
		}
	}
}

func (c *Collector) list(ctx context.Context, col *column, digest []uint64) ([]roster.Entry, error) {
	if col.expired == nil {
		var diff wire.Differences
		err := wire.Call(ctx, c, col.way.route(), &wire.Compare{Digest: digest}, &diff)
		return diff.Entries, err
	}
	var news wire.News
	err := wire.Call(ctx, c, col.way.route(), &wire.List{Everything: true, Sum: c.roster.Sum()}, &news)
	return news.Entries, err
}

func (c *Collector) records(ctx context.Context, col *column, want []roster.Name) (records [][]byte, err error) {
	for len(want) > 0 {
		request, reply := &wire.Exchange{Want: want}, new(wire.Records)
		if err := wire.Call(ctx, c, col.way.route(), request, reply); err != nil {
			return records, err
		}
		if !reply.Answers(request) {
			return records, errors.New("it sent other records than were asked for")
		}
		want = want[len(reply.Records):]
		records = append(records, slices.DeleteFunc(reply.Records, func(raw []byte) bool { return len(raw) == 0 })...)
	}
	return records, nil
}
