package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"meshnode/internal/output"
	"meshnode/internal/output/decimal"
	"meshnode/internal/output/export"
	"meshnode/internal/output/postgres"
	"meshnode/internal/output/table"
)

// check finds what is wrong usage, and fills in the defaults.
func (f *collectFlags) check(cmd *cobra.Command) error {
	if f.files.Out == "-" {
		f.files.Out = ""
	}
	if err := cmp.Or(f.visitor.check(cmd), f.checkPeriod(), f.checkOut(), f.checkTogether(cmd),
		f.checkTotals(), f.checkInto(cmd)); err != nil {
		return err
	}
	if f.stat != "" && !slices.Contains(table.Stats, f.stat) {
		return fmt.Errorf("--stat %q is not one of %s", f.stat, strings.Join(table.Stats, ", "))
	}
	f.files.Shape.Stat, f.files.Shape.Usual, f.files.Shape.Zone = table.Stat(f.stat), usualStat, f.zone.Location
	if f.files.Format == "" && filepath.Ext(f.files.Out) == ".jsonl" {
		f.files.Format = "jsonl"
	}
	if f.files.Format = cmp.Or(f.files.Format, "csv"); f.files.Shape.Wide && f.files.Format != "csv" {
		return fmt.Errorf("--wide writes csv, not %s", f.files.Format)
	}
	_, err := output.New(io.Discard, f.files.Format)
	return err
}

func (f *collectFlags) checkPeriod() (err error) {
	zone := cmp.Or(f.zone.Location, time.UTC)
	if f.job.From, err = export.ParseTime(f.from, zone); err != nil {
		return fmt.Errorf("--from %w", err)
	}
	if f.job.To, err = export.ParseTime(f.to, zone); err != nil {
		return fmt.Errorf("--to %w", err)
	}
	if f.to != "" && !f.job.From.Before(f.job.To) {
		return fmt.Errorf("--to %s is not after --from %s: --to is the first instant that is left out", f.to, f.from)
	}
	return nil
}

func (f *collectFlags) checkTogether(cmd *cobra.Command) error {
	every, into := !f.files.Shape.Every.IsZero(), f.into != ""
	switch {
	case cmd.Flag("interval").Changed && !f.follow:
		return errors.New("--interval needs --follow")
	case f.interval == 0:
		return errors.New("--interval 0 would keep the mesh busy: give 1s or more")
	case cmd.Flag("table").Changed && !into:
		return errors.New("--table needs --into")
	case every && f.files.State != "" && !f.follow && !into:
		return errors.New("--every needs all the readings of a span, and --state alone delivers only new ones: " +
			"choose a period with --from and --to, or add --follow")
	case f.files.Shape.Wide && (f.follow || into):
		return errors.New("--wide sorts a whole collection into a file, so it does not go with --follow or --into")
	case into && (f.files.Out != "" || f.files.Format != ""):
		return errors.New("--into writes to a table, so it takes no --out or --format")
	case into && f.files.State != "":
		return errors.New("--into keeps its place in the database, so it takes no --state")
	}
	return nil
}

func (f *collectFlags) checkTotals() (err error) {
	shape := &f.files.Shape
	given := map[string]bool{"stat": f.stat != "", "coverage": shape.Coverage,
		"wraps-at": f.wrapsAt != "", "stamps": f.stamps != ""}
	for _, flag := range slices.Sorted(maps.Keys(given)) {
		if given[flag] && shape.Every.IsZero() {
			return fmt.Errorf("--%s needs --every", flag)
		}
	}
	if shape.EndStamps = f.stamps == "end"; !shape.EndStamps && f.stamps != "" && f.stamps != "start" {
		return fmt.Errorf("--stamps %q is not start or end", f.stamps)
	}
	if f.wrapsAt == "" {
		return nil
	}
	if shape.WrapsAt, err = decimal.Parse(f.wrapsAt); err != nil || shape.WrapsAt.Sign() <= 0 {
		return fmt.Errorf("--wraps-at %q is not a number above 0, such as 100000 for five digits", f.wrapsAt)
	}
	if f.stat != "" && table.Stat(f.stat) != table.Delta {
		return fmt.Errorf("--wraps-at is for registers, so it does not go with --stat %s", f.stat)
	}
	return nil
}

func (f *collectFlags) checkInto(cmd *cobra.Command) (err error) {
	if f.into == "" {
		return nil
	}
	if cmd.Flag("into").Changed && postgres.HasPassword(f.into) {
		return errors.New("--into holds a password, which every user could see in the list of processes: put it in ~/.pgpass or PGPASSWORD, or the whole URL in MESHNODE_COLLECT_INTO")
	}
	f.database, err = postgres.New(f.into, f.table)
	return err
}

// checkOut keeps a slip of the hand from replacing a key with readings.
func (f *collectFlags) checkOut() error {
	for flag, paths := range map[string][]string{
		"state": {f.files.State}, "mesh-key": {f.visitor.meshKey}, "identity": f.identities, "api-token-file": {f.hub.tokenFile},
	} {
		for _, path := range paths {
			if f.files.Out != "" && path != "" && sameFile(path, f.files.Out) {
				return fmt.Errorf("--%s and --out name the same file", flag)
			}
		}
	}
	return nil
}

func sameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	a, _ = filepath.Abs(a)
	b, _ = filepath.Abs(b)
	return a == b || errA == nil && errB == nil && os.SameFile(infoA, infoB)
}
