// Package dockernet runs a mesh in Docker and breaks it. Each hub is a container
// and each link an internal network with two of them on it, so the network
// enforces the graph. All state is in Docker's labels, and nothing without the
// testnet's label is ever touched.
package dockernet

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"regexp"
	"strconv"
	"strings"

	"golang.org/x/sync/errgroup"
)

const (
	labelTestnet = "meshnode.testnet"
	labelHub     = "meshnode.hub"
	labelEndA    = "meshnode.link.a"
	labelEndB    = "meshnode.link.b"
	labelRadio   = "meshnode.radio"
	labelOrder   = "meshnode.order"
)

// ErrNoDocker means that Docker is not installed, or not answering.
var ErrNoDocker = errors.New("the testnet needs Docker")

var plainName = regexp.MustCompile(`^[a-zA-Z0-9][a-zA-Z0-9-]{0,39}$`)

// Net is one testnet, which may not exist yet.
type Net struct {
	name         string
	arch         string // the engine's, as Go names it
	majorVersion int
}

// Open checks that Docker is there.
func Open(ctx context.Context, name string) (*Net, error) {
	if !plainName.MatchString(name) {
		return nil, fmt.Errorf("testnet name %q: use up to 40 letters, digits and hyphens", name)
	}
	out, err := docker(ctx, "version", "--format", "{{.Server.Arch}} {{.Server.Version}}")
	if errors.Is(err, exec.ErrNotFound) {
		err = errors.New("it is not installed")
	}
	if err != nil {
		return nil, fmt.Errorf("%w (%w); `meshnode demo` runs a mesh without it", ErrNoDocker, err)
	}
	arch, version, _ := strings.Cut(out, " ")
	major, _, _ := strings.Cut(version, ".")
	n := &Net{name: name, arch: arch}
	n.majorVersion, _ = strconv.Atoi(major)
	return n, nil
}

func (n *Net) label() string { return labelTestnet + "=" + n.name }

// owned lists the testnet's objects of one kind: container, network, volume or image.
func (n *Net) owned(ctx context.Context, kind string) ([]string, error) {
	args := []string{kind, "ls", "--quiet", "--filter", "label=" + n.label()}
	if kind == "container" {
		args = append(args, "--all")
	}
	out, err := docker(ctx, args...)
	return strings.Fields(out), err
}

// Exec runs meshnode in a hub's container. A failure of meshnode itself is an
// *exec.ExitError with its exit code.
func (h Hub) Exec(ctx context.Context, stdin io.Reader, stdout, stderr io.Writer, args ...string) error {
	if !h.Running {
		return fmt.Errorf("hub %s is not running", h.Name)
	}
	cmd := exec.CommandContext(ctx, "docker", append([]string{"exec", "--interactive", h.container, "meshnode"}, args...)...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = stdin, stdout, stderr
	return cmd.Run()
}

// ask is Exec for a short answer, with meshnode's own complaint as the error.
func (h Hub) ask(ctx context.Context, stdin io.Reader, args ...string) ([]byte, error) {
	var out, complaint bytes.Buffer
	err := h.Exec(ctx, stdin, &out, &complaint, args...)
	if line := lastLine(complaint.String()); err != nil && line != "" {
		err = errors.New(strings.TrimPrefix(line, "meshnode: "))
	}
	return out.Bytes(), err
}

// Logs copies what the hub has logged.
func (h Hub) Logs(ctx context.Context, to io.Writer) error {
	cmd := exec.CommandContext(ctx, "docker", "logs", h.container)
	cmd.Stdout, cmd.Stderr = to, to
	return cmd.Run()
}

// docker runs the client and returns its output, or its complaint in one line.
func docker(ctx context.Context, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, "docker", args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if _, exited := errors.AsType[*exec.ExitError](err); exited {
		err = cmp.Or(ctx.Err(), fmt.Errorf("docker %s: %s", args[0], cmp.Or(lastLine(stderr.String()), err.Error())))
	}
	return strings.TrimSpace(string(out)), err
}

// lastLine passes over the client's advice to read its help.
func lastLine(text string) (last string) {
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		if line != "" && !strings.HasSuffix(line, "for more information") {
			last = line
		}
	}
	return last
}

func inspect[T any](ctx context.Context, kind string, ids []string) (found []T, err error) {
	if len(ids) == 0 {
		return nil, nil
	}
	out, err := docker(ctx, append([]string{kind, "inspect"}, ids...)...)
	if err == nil {
		err = json.Unmarshal([]byte(out), &found)
	}
	return found, err
}

// each works on a few items at a time. It lets all that have begun finish, so
// that nothing appears in Docker after a failure has been cleaned up.
func each[T any](items []T, do func(i int, item T) error) error {
	var group errgroup.Group
	group.SetLimit(4)
	for i, item := range items {
		group.Go(func() error { return do(i, item) })
	}
	return group.Wait()
}
