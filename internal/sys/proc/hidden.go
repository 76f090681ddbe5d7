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

// hiddenOrNothing explains why a file is missing that a process need not have, such as
// one for a descriptor. It is nil if the process has ended or can be seen without it.
func hiddenOrNothing(pid int) error {
	if _, err := readProc(pid, "stat"); !errors.Is(err, ErrGone) {
		return err
	}
	return nil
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

// HidesProcesses reports whether /proc is mounted so as to hide some from us. It can
// be remounted at any time, so each pass over the processes asks. The mounts are slow
// to read, and are not needed if we may trace everyone or can see another user's process.
func HidesProcesses() (bool, error) {
	if mayTrace, err := Capable(unix.CAP_SYS_PTRACE); mayTrace && err == nil {
		return false, nil
	}
	var first unix.Stat_t
	if unix.Stat(procPath(1, "stat"), &first) == nil && int(first.Uid) != os.Geteuid() && os.Getpid() != 1 {
		return false, nil
	}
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
	return hides, nil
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
