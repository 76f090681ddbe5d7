package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/proc"
)

// withGo prepares a go command for use to run, and afterwards clears away the
// processes, temporary files and cgroups that it left. A mutated test that is
// cut short does none of its own clean-up.
func withGo(ctx context.Context, base overlay, changed *changedFile, args []string, use func(*exec.Cmd) error) (err error) {
	// Orphans then become our children, even those with a session of their own.
	if err := unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0); err != nil {
		return fmt.Errorf("cannot become a subreaper: %w", err)
	}
	flags, err := exec.CommandContext(ctx, "go", "env", "GOFLAGS").Output()
	if err != nil {
		return fmt.Errorf("cannot run `go env`: %w", err)
	}
	// The name is short, since tests make sockets in it.
	scratch, err := os.MkdirTemp("", "m")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(scratch)) }()
	if err := os.Chmod(scratch, 0o777|os.ModeSticky); err != nil { // some tests run as another user
		return err
	}
	overlayPath, err := base.write(scratch, changed)
	if err != nil {
		return err
	}
	command := exec.CommandContext(ctx, "go", args...)
	// In GOFLAGS, the overlay also reaches the programs that tests build for themselves.
	command.Env = append(os.Environ(), "TMPDIR="+scratch, fmt.Sprintf("GOFLAGS=%s '-overlay=%s'", strings.TrimSpace(string(flags)), overlayPath))
	command.WaitDelay = time.Second
	if cgroup := newCgroup(); cgroup != nil {
		defer func() { err = errors.Join(err, cgroup.Close(), proc.RemoveCgroup(cgroup.Name())) }()
		command.SysProcAttr = &syscall.SysProcAttr{UseCgroupFD: true, CgroupFD: int(cgroup.Fd())}
	}
	return errors.Join(use(command), killChildren())
}

// newCgroup returns nil where we may not make one, and so neither may the tests.
func newCgroup() *os.File {
	own, err := proc.OwnCgroup()
	if err != nil || proc.CheckCgroup(own, false) != nil {
		return nil
	}
	dir, err := os.MkdirTemp(own, "holdfast-mutant-")
	if err != nil {
		return nil
	}
	cgroup, err := os.Open(dir)
	if err != nil {
		_ = os.Remove(dir)
		return nil
	}
	return cgroup
}

// killChildren returns once this process has no child, and so no descendant. It
// cannot hit a stranger, since a child keeps its pid until we have reaped it.
func killChildren() error {
	for {
		switch pid, err := unix.Wait4(-1, nil, unix.WNOHANG, nil); {
		case errors.Is(err, unix.ECHILD):
			return nil
		case err != nil:
			return fmt.Errorf("cannot reap what the tests left: %w", err)
		case pid > 0:
			continue
		}
		for _, child := range children() {
			if err := unix.Kill(child, unix.SIGKILL); err != nil {
				return fmt.Errorf("cannot kill process %d, which the tests left: %w", child, err)
			}
		}
		time.Sleep(5 * time.Millisecond)
	}
}

// children may miss one, for which killChildren then looks again.
func children() (pids []int) {
	paths, _ := filepath.Glob("/proc/[0-9]*/status")
	for _, path := range paths {
		status, err := os.ReadFile(path)
		if err == nil && strings.Contains(string(status), fmt.Sprintf("\nPPid:\t%d\n", os.Getpid())) {
			if pid, err := strconv.Atoi(filepath.Base(filepath.Dir(path))); err == nil {
				pids = append(pids, pid)
			}
		}
	}
	return pids
}
