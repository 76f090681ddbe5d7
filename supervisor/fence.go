package supervisor

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/sys/atomicfile"
	"github.com/holdfast/holdfast/internal/sys/proc"
)

// runFence runs a fleet's fence command against a host. It is here because only
// the supervisor reaps.
func (s *Supervisor) runFence(ctx context.Context, target string, words []string) error {
	log, script := places.Dir(s.config.Dir).Join("fleet", "fences", target), "exec"
	for _, word := range words {
		script += " " + shell.Quote(word)
	}
	env := slices.DeleteFunc(os.Environ(), func(entry string) bool {
		name, _, _ := strings.Cut(entry, "=")
		return host.IsSystemdVariable(name)
	})
	exit, err := s.processes.RunShell(ctx, script, proc.Command{Env: env, Dir: "/", Umask: 0o022, Open: func() (files proc.Files, _ error) {
		files.Output, _ = atomicfile.Open(log, unix.O_WRONLY|unix.O_CREAT|unix.O_TRUNC) // a full disk must not stop a fence
		return files, nil
	}})
	if err != nil {
		return fmt.Errorf("the command did not run to its end: %w", err)
	}
	if !exitedZero(exit) {
		return fmt.Errorf("the command %s; its output is in %s", describeExit(exit), log)
	}
	return nil
}
