package dockernet

import (
	"context"
	"debug/buildinfo"
	"debug/elf"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"

	files "meshnode/docker"
)

const mainPackage = "meshnode/cmd/meshnode"

func (n *Net) image() string { return "meshnode-testnet:" + n.name }

func (n *Net) buildImage(ctx context.Context, binary string) error {
	dir, err := os.MkdirTemp("", "meshnode-image-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	if err := n.placeBinary(ctx, binary, filepath.Join(dir, "meshnode")); err != nil {
		return err
	}
	if err := os.WriteFile(filepath.Join(dir, "Dockerfile"), []byte(files.Dockerfile), 0o644); err != nil {
		return err
	}
	_, err = step(ctx, "build", "--quiet", "--force-rm", "--label", n.label(), "--tag", n.image(), dir)
	return err
}

// placeBinary puts a meshnode that can run alone in a container at path: the
// one named, else this program, else one built from the source we are in.
func (n *Net) placeBinary(ctx context.Context, binary, path string) error {
	if binary != "" {
		if err := n.checkBinary(binary); err != nil {
			return fmt.Errorf("%s cannot go in the image: %w", binary, err)
		}
		return copyProgram(binary, path)
	}
	self, unfit := os.Executable()
	if unfit == nil {
		unfit = n.checkBinary(self)
		if unfit == nil {
			return copyProgram(self, path)
		}
	}
	build := exec.CommandContext(ctx, "go", "build", "-ldflags=-s -w", "-o", path, mainPackage)
	build.Env = append(os.Environ(), "CGO_ENABLED=0", "GOOS=linux", "GOARCH="+n.arch)
	if out, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("this program cannot go in the image (%w) and building one failed (%s): run this in meshnode's source, or give --binary one built with CGO_ENABLED=0",
			unfit, lastLine(err.Error()+"\n"+string(out)))
	}
	return os.Chmod(path, 0o755)
}

func (n *Net) checkBinary(path string) error {
	if _, err := os.Stat(path); err != nil {
		return errors.Unwrap(err)
	}
	info, err := buildinfo.ReadFile(path)
	if err != nil || info.Path != mainPackage {
		return errors.New("it is not meshnode")
	}
	built := map[string]string{}
	for _, setting := range info.Settings {
		built[setting.Key] = setting.Value
	}
	if built["GOOS"] != "linux" || built["GOARCH"] != n.arch {
		return fmt.Errorf("it is for %s/%s, and Docker runs linux/%s", built["GOOS"], built["GOARCH"], n.arch)
	}
	program, err := elf.Open(path)
	if err != nil {
		return err
	}
	defer program.Close()
	if slices.ContainsFunc(program.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP }) {
		return errors.New("it is linked dynamically")
	}
	return nil
}

func copyProgram(from, to string) error {
	program, err := os.ReadFile(from)
	if err == nil {
		err = os.WriteFile(to, program, 0o755)
	}
	if err != nil {
		return err
	}
	return os.Chmod(to, 0o755) // whatever the umask, since another user runs it
}
