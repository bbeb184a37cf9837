// Manpages writes a manual page for each command of a built meshnode.
//
//	manpages PROGRAM FOLDER VERSION DATE
package main

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"meshnode/internal/helptext"
)

func main() {
	if len(os.Args) != 5 {
		fmt.Fprintln(os.Stderr, "usage: manpages PROGRAM FOLDER VERSION DATE")
		os.Exit(2)
	}
	if err := writePages(os.Args[1], os.Args[2], os.Args[3], os.Args[4]); err != nil {
		fmt.Fprintln(os.Stderr, "manpages:", err)
		os.Exit(1)
	}
}

func writePages(program, dir, version, date string) error {
	root, err := helptext.Read(program)
	if err != nil {
		return err
	}
	root.Summary = "peer-to-peer, erasure-coded storage for smart-meter hubs"
	for _, c := range root.All() {
		if err := os.WriteFile(filepath.Join(dir, pageName(c)+".1"), []byte(page(c, version, date)), 0o644); err != nil {
			return err
		}
	}
	return nil
}

func pageName(c *helptext.Command) string { return strings.Join(c.Path, "-") }

func page(c *helptext.Command, version, date string) string {
	var b strings.Builder
	line := func(format string, texts ...string) {
		args := make([]any, len(texts))
		for i, text := range texts {
			args[i] = escape(text)
		}
		fmt.Fprintf(&b, format+"\n", args...)
	}
	line(".TH %s 1 "+date+` "meshnode %s" "meshnode manual"`, strings.ToUpper(pageName(c)), version)
	line(".nh\n.ad l\n.SH NAME\n%s \\- %s\n.SH SYNOPSIS", pageName(c), c.Summary)
	for _, usage := range c.Usage {
		line("\\fB%s\\fR%s\n.br", c.String(), strings.TrimPrefix(usage, c.String()))
	}
	line(".SH DESCRIPTION")
	for paragraph := range strings.SplitSeq(cmp.Or(c.Description, c.Summary), "\n\n") {
		if strings.Contains(paragraph, "  ") || strings.Contains(paragraph, "\t") { // laid out by hand
			line(".PP\n.EX\n%s\n.EE", paragraph)
		} else {
			line(".PP\n%s", paragraph)
		}
	}
	if len(c.Commands) > 0 {
		line(".SH COMMANDS")
	}
	for _, sub := range c.Commands {
		line(".TP\n\\fB%s\\fR(1)\n%s", pageName(sub), sub.Summary)
	}
	line(".SH OPTIONS")
	for _, f := range c.Flags {
		names := "--" + f.Name
		if f.Letter != "" {
			names = "-" + f.Letter + ", " + names
		}
		line(".TP\n\\fB%s\\fR \\fI%s\\fR\n%s", names, f.Value, f.Meaning)
	}
	if c.Examples != "" {
		line(".SH EXAMPLES\n.EX\n%s\n.EE", c.Examples)
	}
	line(".SH SEE ALSO")
	if len(c.Path) > 1 {
		line("\\fB%s\\fR(1),", strings.Join(c.Path[:len(c.Path)-1], "-"))
	}
	line("the guides in \\fI/usr/share/doc/meshnode\\fR")
	return b.String()
}

var special = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`, "~", `\(ti`, "^", `\(ha`, "\n.", "\n\\&.")

// escape keeps text from being read as roff, and lets commands be copied from the page.
func escape(text string) string { return special.Replace("\n" + text)[1:] }
