package kv

import (
	"errors"
	"os"
	"strings"
	"testing"
)

func wantVersion(t *testing.T, f Folder, want int) {
	t.Helper()
	if got, err := f.Version(); got != want || err != nil {
		t.Fatalf("the version is %d, not %d: %v", got, want, err)
	}
}

func TestTheVersionRisesOnlyWhenAsked(t *testing.T) {
	f := Folder{Path: t.TempDir()}
	must(t, f.Stamp())
	db := open(t, f)
	fill(t, db, 10, 100)
	must(t, db.Compact(), db.Close(), f.Stamp())
	wantVersion(t, f, 1)
	must(t, f.Outgrow(), f.Outgrow(), f.Stamp())
	wantVersion(t, f, 2)

	must(t, os.WriteFile(f.versionPath(), []byte("meshnode store 3\n"), 0o600))
	if err := f.Outgrow(); err == nil || !strings.Contains(err.Error(), `"meshnode store 3"`) {
		t.Errorf("an unknown version gave %v", err)
	}
}

func TestAVersionThatAPowerCutEmptiedIsWrittenAgain(t *testing.T) {
	for _, text := range []string{"", "\n", strings.Repeat("\x00", 17)} {
		f := Folder{Path: t.TempDir()}
		must(t, os.WriteFile(f.versionPath(), []byte(text), 0o600), f.Stamp())
		wantVersion(t, f, 1)
		must(t, open(t, f).Close(), os.WriteFile(f.versionPath(), []byte(text), 0o600), f.Stamp())
		wantVersion(t, f, 2)
	}
}

func must(t testing.TB, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}
