package export

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"meshnode/internal/output"
	"meshnode/internal/output/register"
	"meshnode/internal/output/table"
	"meshnode/node/reading"
	"meshnode/node/report"
)

// tabulate writes nothing unless the collection has run to its end.
func (j Job) tabulate(ctx context.Context, source Source, place *Place, shape table.Shape, out io.Writer, format output.Options) (Result, error) {
	var result Result
	t := table.New(shape, j.period(), j.TempDir, j.teller(&result))
	defer t.Discard()
	if err := j.gather(ctx, source, place, shape, t, &result); err != nil {
		return result, err
	}
	j.expectSilentMeters(ctx, shape, t, &result)
	err := t.Finish(ctx, out, format)
	result.Uncovered = t.Uncovered()
	return result, err
}

func (j Job) period() table.Period { return table.Period{From: j.From, To: j.To} }

func (j Job) during(p table.Period) Job {
	j.From, j.To = p.From, p.To
	return j
}

func (j Job) teller(result *Result) func(string) {
	if j.Notice != nil {
		return j.Notice
	}
	return func(line string) { result.Notices = append(result.Notices, line) }
}

// gather gives a table the period's readings, and those around it that it needs.
func (j Job) gather(ctx context.Context, source Source, place *Place, shape table.Shape, t *table.Table,
	result *Result) (err error) {
	inner := j.during(shape.Readings(j.period()))
	if *result, err = inner.advance(ctx, source, place, t); err != nil || shape.Every.IsZero() {
		return err
	}
	for _, bound := range []time.Time{j.From, j.To} {
		if zone := cmp.Or(shape.Zone, time.UTC); !bound.IsZero() && !shape.Every.Start(bound, zone).Equal(bound) {
			result.Notices = append(result.Notices, fmt.Sprintf(
				"the period cuts a span at %s, so only a part of that span counts",
				bound.In(zone).Format(time.RFC3339)))
		}
	}
	if err := inner.lookAround(ctx, source, t, false, result); err != nil {
		return err
	}
	return inner.lookAround(ctx, source, t, true, result)
}

// lookAround fetches readings from before the period or else from after it. They show whether those
// at its edge are sound, and end each register's last rise. It goes further only for meters that need more.
func (j Job) lookAround(ctx context.Context, source Source, t *table.Table, earlier bool, result *Result) error {
	const day, unbounded = 24 * time.Hour, 0
	edge, direction := j.To, time.Duration(1)
	if earlier {
		edge, direction = j.From, -1
	}
	if edge.IsZero() {
		return nil
	}
	near := edge
	for _, distance := range []time.Duration{2 * register.ShortTime, 3 * time.Hour, 2 * day, 40 * day, unbounded} {
		needs := t.Needs(earlier, distance == unbounded)
		if j = j.narrowed(needs, result.Hubs); len(j.Hubs) == 0 {
			break
		}
		var far time.Time
		if distance != unbounded {
			far = edge.Add(direction * distance)
		}
		if j.From, j.To = near, far; earlier {
			j.From, j.To = far, near
		}
		around, err := j.Run(ctx, source, t)
		if err != nil {
			return err
		}
		near, result.FetchedBytes = far, result.FetchedBytes+around.FetchedBytes
		const unchecked = "readings before the period may be missing, so its first ones could not be checked"
		switch {
		case around.Whole(), !result.Whole():
		case !earlier:
			result.Complete = false
			result.Notices = append(result.Notices, "readings after the period may be missing, and with them a register's last rise")
		case !slices.Contains(result.Notices, unchecked):
			result.Notices = append(result.Notices, unchecked)
		}
	}
	return nil
}

// narrowed is the job for just these meters. It asks for hubs by name, since one may have taken over from another.
func (j Job) narrowed(needs []table.Need, asked []report.Outcome) Job {
	var hubs, meters []string
	for _, need := range needs {
		hubs, meters = append(hubs, need.Hub), append(meters, need.Meter)
	}
	slices.Sort(hubs)
	slices.Sort(meters)
	if hubs = slices.Compact(hubs); len(j.Hubs) > 0 {
		hubs = slices.DeleteFunc(slices.Clone(j.Hubs), func(hub string) bool {
			isID := func(h report.Outcome) bool { return h.ID == hub && slices.Contains(hubs, h.Name) }
			return !slices.Contains(hubs, hub) && !slices.ContainsFunc(asked, isID)
		})
	}
	j.Hubs, j.Meters, j.Progress = hubs, slices.Compact(meters), nil
	return j
}

// expectSilentMeters finds the meters that fell silent before the period, of which no collection of it has a trace.
func (j Job) expectSilentMeters(ctx context.Context, shape table.Shape, t *table.Table, result *Result) {
	if j.ListMeters == nil || j.From.IsZero() || shape.Every.IsZero() {
		return
	}
	list, err := j.ListMeters(ctx)
	if err != nil {
		result.Notices = append(result.Notices,
			"meters without any reading in the period could not be looked for: "+err.Error())
	}
	for _, m := range list.Meters {
		isAsked := slices.ContainsFunc(result.Hubs, func(h report.Outcome) bool { return h.ID == m.HubID }) &&
			(len(j.Meters) == 0 || slices.Contains(j.Meters, m.Meter))
		hadBegun := j.To.IsZero() || m.First.Before(j.To)
		if m.Meter != "" && isAsked && hadBegun && !slices.Contains(m.Flags, report.FlagRetired) {
			t.Expect(reading.Origin{Name: m.Hub, ID: m.HubID}, m.Meter, m.First, m.Last)
		}
	}
}
