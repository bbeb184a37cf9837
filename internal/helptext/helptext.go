// Package helptext reads a built meshnode's commands and flags from its --help,
// for the manual pages and for comparing one build with another.
package helptext

import (
	"fmt"
	"os/exec"
	"regexp"
	"slices"
	"strings"
)

// A Command is what one --help says.
type Command struct {
	Path        []string // "meshnode", "testnet", "up"
	Summary     string   // its line in its parent's list
	Description string
	Usage       []string
	Examples    string
	Flags       []Flag
	Commands    []*Command
}

// A Flag is one line of a command's flags.
type Flag struct {
	Name, Letter string // without dashes
	Value        string // what it takes, or empty for a switch
	Meaning      string
}

var (
	heading  = regexp.MustCompile(`(?m)^(Usage|Aliases|Examples|[A-Z][\w ]*):\n`)
	flagLine = regexp.MustCompile(`^ +(?:-(\w), )?--([\w-]+)(\[=\S*\]| \S+(?: \S+)*)?(?: {2,}(.*))?$`)
)

// Read runs program for the help of each of its commands.
func Read(program string) (*Command, error) {
	root := &Command{Path: []string{"meshnode"}}
	return root, root.read(program)
}

// All returns c and every command under it.
func (c *Command) All() []*Command {
	all := []*Command{c}
	for _, sub := range c.Commands {
		all = append(all, sub.All()...)
	}
	return all
}

func (c *Command) String() string { return strings.Join(c.Path, " ") }

func (c *Command) read(program string) error {
	out, err := exec.Command(program, append(slices.Clone(c.Path[1:]), "--help")...).Output()
	if err == nil {
		err = c.parse(string(out))
	}
	if err != nil {
		return fmt.Errorf("%s --help: %w", c, err)
	}
	for _, sub := range c.Commands {
		if err := sub.read(program); err != nil {
			return err
		}
	}
	return nil
}

func (c *Command) parse(help string) error {
	description, rest, found := strings.Cut("\n"+help, "\nUsage:\n")
	if !found {
		return fmt.Errorf("there is no usage in %q", help)
	}
	c.Description = strings.TrimSpace(description)
	rest, _, _ = strings.Cut("Usage:\n"+rest, "\nUse \"")
	bodies := heading.Split(rest, -1)[1:]
	for i, match := range heading.FindAllStringSubmatch(rest, -1) {
		body := strings.TrimRight(bodies[i], "\n")
		switch title := match[1]; {
		case title == "Usage":
			for line := range strings.Lines(body) {
				c.Usage = append(c.Usage, strings.TrimSpace(line))
			}
		case title == "Examples":
			c.Examples = body
		case title == "Aliases":
		case strings.HasSuffix(title, "Flags"):
			if err := c.parseFlags(body); err != nil {
				return err
			}
		default: // commands, perhaps in groups
			for line := range strings.Lines(body) {
				name, summary, _ := strings.Cut(strings.TrimSpace(line), " ")
				c.Commands = append(c.Commands, &Command{Path: append(slices.Clone(c.Path), name), Summary: strings.TrimSpace(summary)})
			}
		}
	}
	return nil
}

func (c *Command) parseFlags(body string) error {
	for line := range strings.SplitSeq(body, "\n") {
		if m := flagLine.FindStringSubmatch(line); m != nil {
			c.Flags = append(c.Flags, Flag{Letter: m[1], Name: m[2], Value: strings.TrimSpace(m[3]), Meaning: m[4]})
		} else if len(c.Flags) > 0 {
			c.Flags[len(c.Flags)-1].Meaning += " " + strings.TrimSpace(line)
		} else {
			return fmt.Errorf("%q is not a flag", line)
		}
	}
	return nil
}
