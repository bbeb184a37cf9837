package main

import (
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/spf13/cobra"
)

var crashes = map[string]func(){
	"panic": func() { panic("a bug") },
	"fatal": func() { new(sync.Mutex).Unlock() },
}

func mainWithBugs() {
	_ = syscall.Setrlimit(syscall.RLIMIT_CORE, &syscall.Rlimit{})
	for name, crash := range crashes {
		commands = append(commands, func() *cobra.Command {
			return &cobra.Command{Use: name, Run: func(cmd *cobra.Command, _ []string) {
				go crash()
				<-cmd.Context().Done()
			}}
		})
	}
	main()
}

// The systemd unit restarts after anything but exit code 2.
func TestACrashIsNotWrongUsage(t *testing.T) {
	for name := range crashes {
		cmd := exec.Command("meshnode-with-bugs", name)
		out, _ := cmd.CombinedOutput()
		if status := cmd.ProcessState.Sys().(syscall.WaitStatus); status.Signal() != syscall.SIGABRT || !strings.HasPrefix(string(out), name) {
			t.Errorf("a %s ended with %v:\n%.200s", name, cmd.ProcessState, out)
		}
	}
}
