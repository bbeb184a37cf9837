package export

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"filippo.io/age"

	"meshnode/internal/segment"
)

// follow has a round for each step, which comes before it, and returns the rounds' outcomes.
func follow(t *testing.T, job Job, m *mesh, files Files, steps ...func()) (results []Result, err error) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	to := NewAppender(files, func(path string) { t.Errorf("the output was moved to %s", path) })
	defer to.Close()
	steps[0]()
	err = job.Follow(ctx, m.collect, files.Shape, to, 0, func(result Result, _ error) {
		if results = append(results, result); len(results) < len(steps) {
			steps[len(results)]()
		} else {
			cancel()
		}
	})
	return results, err
}

func (m *mesh) gains(segments ...segment.Segment) func() {
	return func() { m.segments, m.failure = append(m.segments, segments...), nil }
}

func contents(t *testing.T, path string) string {
	text, err := os.ReadFile(path)
	must(t, err)
	return string(text)
}

func TestAFollowerDeliversEachReadingOnce(t *testing.T) {
	var (
		m   mesh
		out strings.Builder
	)
	_, err := follow(t, Job{}, &m, Files{Format: "csv", Stdout: &out},
		m.gains(segmentOf(t, "m", 0, 2)),
		m.gains(segmentOf(t, "m", 1, 3)),
		func() { m.segments, m.failure = append(m.segments, segmentOf(t, "m", 3, 4)), errors.New("cut") },
		m.gains(segmentOf(t, "m", 4, 5)),
		m.gains())
	var values []string
	for line := range strings.Lines(out.String()) {
		values = append(values, strings.Split(line, ",")[4])
	}
	if must(t, err); strings.Join(values, " ") != "value 0 1 2 3 4" {
		t.Errorf("got\n%s", &out)
	}
}

func TestARoundThatWasCutIsTakenBack(t *testing.T) {
	var m mesh
	dir := t.TempDir()
	files := Files{Format: "jsonl", Out: filepath.Join(dir, "out"), State: filepath.Join(dir, "state")}
	_, err := follow(t, Job{}, &m, files, m.gains(segmentOf(t, "m", 0, 2)))
	must(t, err)
	size := len(contents(t, files.Out))

	// A commit as far as the text, of which only a part reaches the disk.
	m.gains(segmentOf(t, "m", 2, 6))()
	killed := NewAppender(files, nil)
	place, w, err := killed.Begin(t.Context(), Job{}.scope())
	must(t, err)
	_, err = Job{}.advance(t.Context(), m.collect, place, w)
	must(t, errors.Join(err, w.Close(), killed.add(), os.Truncate(files.Out, int64(2*size+7))))
	killed.Abort()

	_, err = follow(t, Job{}, &m, files, m.gains(), func() {
		must(t, os.Rename(files.Out, files.Out+".old"))
		m.gains(segmentOf(t, "m", 6, 7))()
	})
	if must(t, err); numbers(t, contents(t, files.Out+".old")) != "0 1 2 3 4 5" || numbers(t, contents(t, files.Out)) != "6" {
		t.Errorf("got\n%s\nand\n%s", contents(t, files.Out+".old"), contents(t, files.Out))
	}
}

func TestSealedSegmentsHoldNothingElseBack(t *testing.T) {
	owner, errA := age.GenerateX25519Identity()
	other, errB := age.GenerateX25519Identity()
	must(t, errors.Join(errA, errB))
	var m mesh
	state := filepath.Join(t.TempDir(), "state")
	run := func(step func(), want string, unread int64, identities ...age.Identity) Result {
		t.Helper()
		var out strings.Builder
		results, err := follow(t, Job{Identities: identities}, &m, Files{Format: "jsonl", Stdout: &out, State: state}, step)
		must(t, err)
		for _, u := range results[0].Unread {
			unread -= u.Readings
		}
		if numbers(t, out.String()) != want || unread != 0 {
			t.Fatalf("got %q, not %q, and %+v", numbers(t, out.String()), want, results[0].Unread)
		}
		return results[0]
	}
	run(m.gains(segmentOf(t, "m", 0, 2, owner.Recipient()), segmentOf(t, "m", 2, 3), segmentOf(t, "m", 3, 4, other.Recipient())), "2", 3)
	if run(m.gains(segmentOf(t, "m", 4, 5)), "4", 3); m.fetched != 4 || !strings.Contains(contents(t, state), `"meshnode_state":2`) {
		t.Errorf("%d segments were fetched, and the state is %s", m.fetched, contents(t, state))
	}
	if opened := run(m.gains(), "0 1", 1, owner); opened.Hubs[0].Readings != 2 {
		t.Errorf("the hub's outcome is %+v", opened.Hubs[0])
	}

	// One that does not come is owed for as long as it may only be out of reach.
	run(func() { m.segments[2], m.incomplete = m.segments[1], true }, "", 1, other)
	last := run(func() { m.incomplete = false }, "", 0, other)
	if !strings.Contains(strings.Join(last.Notices, ""), "no longer in the mesh") || !strings.Contains(contents(t, state), `"meshnode_state":1`) {
		t.Errorf("it tells %q, and the state is %s", last.Notices, contents(t, state))
	}
}
