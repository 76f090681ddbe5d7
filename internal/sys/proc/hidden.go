package proc

import (
	"errors"
	"fmt"
	"io/fs"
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

// lineage is what a Parent knows of its children where /proc may hide their tags.
// Every orphan of a tree becomes its child, so a hidden member is one, or is below one.
// Parent.forking guards it. A child's pid is not reused until it has been reaped.
type lineage struct {
	// spawns counts them, and lastSpawn has the number of each tag's latest.
	spawns    uint64
	lastSpawn map[uint64]uint64
	children  map[int]origin
}

type origin struct {
	// spawned is true of a child that we started, and tag is then what it was given.
	spawned bool
	tag     uint64
	// before is the first spawn that an orphan is known to be older than.
	before uint64
}

// beforeSpawn notes the children that cannot come from this spawn. One that is
// missed is only suspected for longer.
func (l *lineage) beforeSpawn(tag uint64) {
	if l == nil || tag == 0 {
		return
	}
	l.spawns++
	l.lastSpawn[tag] = l.spawns
	children, _ := ownChildren()
	for _, pid := range children {
		if _, known := l.children[pid]; !known {
			l.children[pid] = origin{before: l.spawns}
		}
	}
}

func (l *lineage) spawned(pid int, tag uint64) {
	if l != nil {
		l.children[pid] = origin{spawned: true, tag: tag}
	}
}

func (l *lineage) reaped(pid int) {
	if l != nil {
		delete(l.children, pid)
	}
}

// hiddenChild looks among our children for one whose tag cannot be read. It is true
// if one was spawned with the tag, and ErrHidden if one may have inherited it.
func (p *Parent) hiddenChild(tag uint64) (bool, error) {
	if p == nil || p.lineage == nil {
		return false, nil
	}
	p.forking.Lock()
	defer p.forking.Unlock()
	spawn, ours := p.lineage.lastSpawn[tag]
	if !ours {
		return false, nil
	}
	children, err := ownChildren()
	if err != nil {
		return false, err
	}
	var suspicion error
	for _, pid := range children {
		from, known := p.lineage.children[pid]
		if from.spawned && from.tag != tag || known && !from.spawned && from.before <= spawn {
			continue
		}
		switch _, err := TagOf(pid); {
		case err == nil, errors.Is(err, ErrGone):
		case !errors.Is(err, ErrHidden):
			return false, err
		case pidHasEnded(pid):
			return false, ErrUnsettled // it may have left children to us since the list was made
		case from.spawned:
			return true, nil
		default:
			suspicion = fmt.Errorf("cannot tell whose orphan it is: %w", err)
		}
	}
	return false, suspicion
}

// ownChildren lists the children of all our threads, hidden or not.
func ownChildren() (children []int, err error) {
	threads, err := dirNames("/proc/self/task")
	if err != nil {
		return nil, err
	}
	for _, thread := range threads {
		list, err := os.ReadFile("/proc/self/task/" + thread + "/children")
		if errors.Is(err, fs.ErrNotExist) && thread != strconv.Itoa(os.Getpid()) {
			continue // the thread has ended
		}
		if err != nil {
			return nil, fmt.Errorf("cannot list the daemon's children: %w", err)
		}
		children = append(children, parsePIDs(list)...)
	}
	return children, nil
}
