package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// roleVariable makes this program a trial or a NATS server.
const roleVariable = "MESHNODE_BENCH_ROLE"

// figures are a trial's results, by name.
type figures map[string]float64

var trials = map[string]func(context.Context, settings, starter) (figures, error){
	"bulk": bulkTrial, "single": singleTrial, "pace": paceTrial, "idle": idleTrial, "wear": wearTrial, "growth": growthTrial, "scale": scaleTrial,
}

// try runs a trial in a network namespace of its own, whose loopback counters
// see that trial's packets and no others.
func try(ctx context.Context, s settings, trial, system string) (f figures, err error) {
	fmt.Fprintf(os.Stderr, "%s: %s\n", system, trial)
	if s.Dir, err = os.MkdirTemp(s.Dir, trial); err != nil {
		return nil, err
	}
	defer os.RemoveAll(s.Dir)
	text, err := json.Marshal(s)
	if err != nil {
		return nil, err
	}
	cmd := child(ctx, trial+" "+system, string(text))
	cmd.SysProcAttr.Cloneflags = syscall.CLONE_NEWNET
	if os.Getuid() != 0 {
		cmd.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
		cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}}
		cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}}
	}
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("the %s trial of %s: %w", trial, system, err)
	}
	return f, json.Unmarshal(out, &f)
}

func child(ctx context.Context, role string, args ...string) *exec.Cmd {
	cmd := command(ctx, "/proc/self/exe", args...)
	cmd.Env, cmd.Stderr = append(os.Environ(), roleVariable+"="+role), os.Stderr
	return cmd
}

// command returns a process that does not outlive this one.
func command(ctx context.Context, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

func runChild(ctx context.Context, role string) error {
	if role == "nats" {
		return runNATSServer(ctx, os.Args[1], os.Args[2])
	}
	trial, system, _ := strings.Cut(role, " ")
	var s settings
	if err := json.Unmarshal([]byte(os.Args[1]), &s); err != nil {
		return err
	}
	if err := os.Unsetenv(roleVariable); err != nil {
		return err
	}
	if err := raiseLoopback(); err != nil {
		return err
	}
	f, err := trials[trial](ctx, s, map[string]starter{meshnode: startMesh, jetStream: startNATS}[system])
	if err != nil {
		return err
	}
	return json.NewEncoder(os.Stdout).Encode(f)
}

func raiseLoopback() error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	request, err := unix.NewIfreq("lo")
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_UP)
	return unix.IoctlIfreq(fd, unix.SIOCSIFFLAGS, request)
}
