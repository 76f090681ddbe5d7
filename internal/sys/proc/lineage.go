package proc

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"sync"

	"golang.org/x/sys/unix"
)

// Where /proc hides processes, a Parent still knows its own children. It can name
// those that it has spawned. And every orphan of a tree becomes its child, so a
// hidden member is one of them, or is below one.

// origins holds an origin for the pid of each child that is known, until just before
// it is reaped. Until then the kernel cannot give the pid to another process.
// Children belong to the whole process, and so does this.
var origins sync.Map

type origin struct {
	// spawned is set for a child that we started, and tag is then what it was given.
	spawned Identity
	tag     uint64
	// before is the first spawn that an orphan is known to be older than.
	before uint64
}

func originOf(pid int) (from origin, known bool) {
	stored, _ := origins.Load(pid)
	from, known = stored.(origin)
	return from, known
}

// lineage numbers the spawns of a Parent, whose forking mutex guards it.
type lineage struct {
	spawns uint64
	// lastSpawn has the number of each tag's latest.
	lastSpawn map[uint64]uint64
}

// noteOrphans notes the children that cannot come from the coming spawn. One that
// is missed is only suspected for longer. It needs p.forking held.
func (p *Parent) noteOrphans(tag uint64) {
	if p.lineage == nil || tag == 0 {
		return
	}
	p.lineage.spawns++
	p.lineage.lastSpawn[tag] = p.lineage.spawns
	// Nothing is reaped without this mutex.
	p.exits.mu.Lock()
	defer p.exits.mu.Unlock()
	children, _ := ownChildren()
	for _, pid := range children {
		if _, known := originOf(pid); !known && isOursToReap(pid) {
			origins.Store(pid, origin{before: p.lineage.spawns})
		}
	}
}

// isOursToReap is false of a child that raises no SIGCHLD, such as a seccomp trial.
// Whoever forked that one reaps it, and would leave its origin to the next with its pid.
func isOursToReap(pid int) bool {
	var info unix.Siginfo
	return unix.Waitid(unix.P_PID, pid, &info, unix.WEXITED|unix.WNOHANG|unix.WNOWAIT, nil) == nil
}

// hiddenChild looks among our children for one whose tag a census could not read. It is
// true if one has the tag or was spawned with it, and ErrHidden if one may have inherited it.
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
	// A child that was reaped meanwhile could have left orphans that the list lacks.
	p.exits.mu.Lock()
	defer p.exits.mu.Unlock()
	children, err := ownChildren()
	if err != nil {
		return false, err
	}
	var suspicion error
	for _, pid := range children {
		from, known := originOf(pid)
		spawned := from.spawned != Identity{}
		if spawned && from.tag != tag || known && !spawned && from.before <= spawn {
			continue
		}
		switch has, err := TagOf(pid); {
		case err == nil && has == tag && !pidHasEnded(pid):
			return true, nil // It was hidden during the census, and has changed user since.
		case err == nil, errors.Is(err, ErrGone):
		case !errors.Is(err, ErrHidden):
			return false, err
		case pidHasEnded(pid):
			return false, ErrUnsettled // it may have left children to us since the list was made
		case spawned:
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
