package export

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"time"

	"meshnode/internal/output"
	"meshnode/internal/output/table"
)

// tabulate writes nothing unless the collection has run to its end.
func (j Job) tabulate(ctx context.Context, source Source, place *Place, shape table.Shape, out io.Writer, format output.Options) (Result, error) {
	t := table.New(shape, j.To, j.TempDir)
	defer t.Discard()
	result, err := j.advance(ctx, source, place, t)
	if err != nil {
		return result, err
	}
	if err := j.closeRegisters(ctx, source, t, &result); err != nil {
		return result, err
	}
	for _, bound := range []time.Time{j.From, j.To} {
		if zone := cmp.Or(shape.Zone, time.UTC); !bound.IsZero() && !shape.Every.IsZero() && !shape.Every.Start(bound, zone).Equal(bound) {
			result.Notices = append(result.Notices, fmt.Sprintf("the period cuts a span at %s, so only a part of that span counts", bound.In(zone).Format(time.RFC3339)))
		}
	}
	err = t.Finish(ctx, out, format)
	result.Notices = append(result.Notices, t.Notices()...)
	return result, err
}

// closeRegisters fetches each register's first reading after the period, which
// ends its last rise. It looks further ahead only for those that had none.
func (j Job) closeRegisters(ctx context.Context, source Source, t *table.Table, result *Result) error {
	end := j.To
	j.Progress = nil
	for _, to := range []time.Time{end.Add(2 * time.Hour), end.AddDate(0, 0, 40), {}} {
		if j.From, j.To, j.Hubs = j.To, to, t.Unclosed(); len(j.Hubs) == 0 {
			break
		}
		after, err := j.Run(ctx, source, t)
		if err != nil {
			return err
		}
		if result.FetchedBytes += after.FetchedBytes; !after.Whole() && result.Whole() {
			result.Complete = false
			result.Notices = append(result.Notices, "readings after the period may be missing, and with them a register's last rise")
		}
	}
	return nil
}
