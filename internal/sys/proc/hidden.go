package proc

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// ErrHidden says that a look at a live process was refused.
var ErrHidden = errors.New("holdfast is not allowed to see it")

func hidden(pid int) error {
	return fmt.Errorf("pid %d runs, but /proc hides it (hidepid, or ProtectProc= in a unit): %w", pid, ErrHidden)
}

// unlessHidden is for a caller that has other evidence about a hidden process.
func unlessHidden(err error) error {
	if errors.Is(err, ErrHidden) {
		return nil
	}
	return err
}

// exists asks the kernel and not /proc. It is true of a zombie, and false of a thread.
func exists(pid int) bool { return pid > 0 && !errors.Is(unix.Tgkill(pid, pid, 0), unix.ESRCH) }

// explainAbsence says why something under /proc/PID is missing, since hidepid
// makes a live process look as if it had ended. It asks twice, in case the pid has
// just been handed out again.
func explainAbsence(pid int) error {
	for range 2 {
		var info unix.Stat_t
		if !exists(pid) || unix.Stat(procPath(pid, "stat"), &info) == nil {
			return ErrGone
		}
	}
	if !exists(pid) {
		return ErrGone
	}
	return hidden(pid)
}

// pidHasEnded is for a process that cannot be identified. It is true of a zombie.
func pidHasEnded(pid int) bool {
	pidfd, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		return !exists(pid)
	}
	defer unix.Close(pidfd)
	return ended(pidfd)
}

// HidesProcesses reports whether /proc is mounted so as to hide some from us.
func HidesProcesses() (bool, error) {
	mounts, err := os.ReadFile("/proc/self/mounts")
	if err != nil {
		return false, err
	}
	hides := false
	for line := range strings.Lines(string(mounts)) {
		// The last match wins, as a later mount covers an earlier one.
		if fields := strings.Fields(line); len(fields) > 3 && fields[1] == "/proc" {
			hides = strings.Contains(fields[3], "hidepid=")
		}
	}
	if !hides {
		return false, nil
	}
	seesAll, err := Capable(unix.CAP_SYS_PTRACE)
	return !seesAll, err
}

// unlistedPIDs lists every process without the help of /proc. The cgroups name
// them all. Where those cannot be read, each possible pid is tried, which is slow.
func unlistedPIDs() (pids []int, err error) {
	if dir, err := OwnCgroup(); err == nil {
		for isCgroup(filepath.Dir(dir)) {
			dir = filepath.Dir(dir)
		}
		if pids, err := pidsBelow(dir); err == nil && slices.Contains(pids, os.Getpid()) {
			return pids, nil
		}
	}
	text, err := os.ReadFile("/proc/sys/kernel/pid_max")
	if err != nil {
		return nil, err
	}
	limit, err := strconv.Atoi(strings.TrimSpace(string(text)))
	for pid := 1; pid < limit; pid++ {
		if exists(pid) {
			pids = append(pids, pid)
		}
	}
	return pids, err
}

func isCgroup(dir string) bool {
	return dir != "/" && unix.Access(filepath.Join(dir, "cgroup.controllers"), unix.F_OK) == nil
}
