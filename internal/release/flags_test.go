package release

import (
	"fmt"
	"slices"
	"testing"

	"meshnode/internal/helptext"
)

// offered lists each command, and each way to write each of its flags.
func offered(t *testing.T, program string) (list []string) {
	t.Helper()
	root, err := helptext.Read(program)
	check(t, err)
	for _, c := range root.All() {
		list = append(list, c.String())
		for _, f := range c.Flags {
			value := ""
			if f.Value != "" {
				value = " VALUE"
			}
			list = append(list, fmt.Sprintf("%s --%s%s", c, f.Name, value))
			if f.Letter != "" {
				list = append(list, fmt.Sprintf("%s -%s%s", c, f.Letter, value))
			}
		}
	}
	return list
}

// lacking returns those of want that are not in got.
func lacking(want, got []string) []string {
	got = slices.Sorted(slices.Values(got))
	return slices.DeleteFunc(slices.Clone(want), func(one string) bool {
		_, found := slices.BinarySearch(got, one)
		return found
	})
}

func TestEveryCommandAndFlagIsStillThere(t *testing.T) {
	begin(t)
	today, promised := offered(t, current.program()), map[build][]string{}
	for _, released := range releases {
		promised[released] = offered(t, released.program())
		if gone := lacking(promised[released], today); len(gone) > 0 {
			t.Errorf("scripts written for %s would miss %q", released.name, gone)
		}
	}

	// The check can fail: here is a release with three things taken from it.
	dir := t.TempDir()
	writeFiles(t, dir, map[string]string{"lesser": fmt.Sprintf(
		"#!/bin/sh\n%q \"$@\" | sed -e '/^  scrub /d; /^ *--binary /d; s/^\\( *--dry-run\\) /\\1 HOW  /'\n",
		first.program())})
	_, err := run(dir, "chmod", "+x", "lesser")
	check(t, err)
	gone := lacking(promised[first], offered(t, dir+"/lesser"))
	if unseen := lacking([]string{"meshnode scrub", "meshnode testnet up --binary VALUE", "meshnode put --dry-run"}, gone); len(unseen) > 0 {
		t.Errorf("the check does not miss %q, only %q", unseen, gone)
	}
}
