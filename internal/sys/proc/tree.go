package proc

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/probe"
)

// Tree says how to find the processes of one ID. It is plain data, named before
// the spawn, so it means the same to a daemon that starts after a crash.
type Tree struct {
	// Cgroup is the tree's directory under cgroup tracking.
	Cgroup string `json:"cgroup,omitempty"`
	// Tag is inherited by every descendant; see tag.go.
	Tag uint64 `json:"tag,omitempty"`
	// Locked lists files that stay locked while any process has them open.
	Locked []string `json:"locked,omitempty"`
	// Socket is set for what a launcher started, which none of the above
	// reaches: once Main has ended, whoever still serves there is a member.
	Socket string `json:"socket,omitempty"`
	// Root is the process that was spawned, and Main the one that serves.
	Root Identity `json:"root,omitzero"`
	Main Identity `json:"main,omitzero"`
}

// Tracker finds the members of trees. The zero Tracker is ready for use.
type Tracker struct {
	census census
}

// Survivor reports whether any process of the tree lives, and names the most
// senior. One that can be inferred but not seen has the zero Identity.
func (k *Tracker) Survivor(tree Tree) (Identity, bool, error) {
	for _, known := range []Identity{tree.Main, tree.Root} {
		if alive, err := known.Alive(); err != nil || alive {
			return known, alive, err
		}
	}
	members, unseen, err := k.members(tree)
	if err != nil || len(members) == 0 {
		return Identity{}, unseen, err
	}
	return members[0], true, nil
}

// AwaitEmpty returns once the tree has been seen with no process in it.
func (k *Tracker) AwaitEmpty(ctx context.Context, tree Tree) error {
	for pause := time.Millisecond; ctx.Err() == nil; {
		survivor, alive, err := k.Survivor(tree)
		if err != nil || !alive {
			return err
		}
		if survivor != (Identity{}) {
			if err := survivor.Await(ctx); err != nil {
				return err
			}
			continue
		}
		// Only a lock shows this one, and the kernel announces no unlock.
		select {
		case <-ctx.Done():
		case <-time.After(pause):
			pause = min(2*pause, time.Second)
		}
	}
	return ctx.Err()
}

// Signal sends signal to every process of the tree that can be seen.
func (k *Tracker) Signal(tree Tree, signal unix.Signal) error {
	var failed error
	if signal == unix.SIGKILL && tree.Cgroup != "" {
		failed = killCgroup(tree.Cgroup)
	}
	signalled := map[Identity]bool{{}: true}
	// A process can fork between the listing and the signal, so SIGKILL goes
	// round again. Any other signal must spare what a handler starts.
	const rounds = 100
	for range rounds {
		members, _, err := k.members(tree)
		failed = errors.Join(failed, err)
		before := len(signalled)
		for _, member := range append([]Identity{tree.Root, tree.Main}, members...) {
			// Init can be taken for a listener, since it listens on its services' behalf.
			if signalled[member] || member.PID == 1 {
				continue
			}
			signalled[member] = true
			failed = errors.Join(failed, member.Signal(signal))
			if signal != unix.SIGKILL && signal != unix.SIGSTOP {
				_ = member.Signal(unix.SIGCONT) // a stopped process cannot act on it
			}
		}
		if signal != unix.SIGKILL || len(signalled) == before {
			break
		}
	}
	return failed
}

// Owns reports whether the process, or an ancestor of it, belongs to the tree.
func (tree Tree) Owns(id Identity) bool {
	if id == tree.Root || id == tree.Main || !tree.predatedBy(id) && holdsAny(id.PID, filesOf(tree.Locked)) {
		return true
	}
	if alive, err := tree.Main.Alive(); tree.Socket != "" && err == nil && !alive {
		return true
	}
	for pid := id.PID; pid > 1; {
		info, err := readStat(pid)
		if err != nil {
			return false
		}
		if self := (Identity{pid, info.start}); self == tree.Root || self == tree.Main || tree.marks(pid) {
			return true
		}
		pid = info.parent
	}
	return false
}

// predatedBy is true of a process that cannot be a descendant. It may hold a
// witness all the same, as a server does that was sent its client's stdout.
func (tree Tree) predatedBy(id Identity) bool { return id.Start < tree.Root.Start }

// marks reports whether pid is in the tree's cgroup or carries its tag.
func (tree Tree) marks(pid int) bool {
	if tree.Cgroup != "" && inCgroup(pid, tree.Cgroup) {
		return true
	}
	tag, err := tagOf(pid)
	return err == nil && tree.Tag != 0 && tag == tree.Tag
}

// Traces reports whether the cheap evidence shows life: the cgroup and the locks.
func (tree Tree) Traces() (bool, error) {
	if populated, err := cgroupPopulated(tree.Cgroup); err != nil || populated {
		return populated, err
	}
	return Locked(tree.Locked...)
}

// members lists the tree's live processes, oldest first. If it finds none,
// unseen says whether there is evidence of one all the same.
func (k *Tracker) members(tree Tree) (members []Identity, unseen bool, err error) {
	if tree.Socket != "" {
		return tree.heirs()
	}
	var pids []int
	if tree.Cgroup != "" {
		pids, err = cgroupMembers(tree.Cgroup)
	} else if tree.Tag != 0 {
		pids, err = k.census.tagged(tree.Tag)
	}
	if err == nil {
		members, err = confirm(pids, tree.marks)
	}
	if err != nil || len(members) > 0 {
		return members, false, err
	}
	if len(pids) > 0 && tree.Cgroup == "" {
		// Those that have just ended may have forked first.
		if pids, err = k.census.tagged(tree.Tag); err == nil {
			members, err = confirm(pids, tree.marks)
		}
		if err != nil || len(members) > 0 {
			return members, false, err
		}
	}
	if unseen, err = tree.Traces(); err != nil || !unseen {
		return nil, false, err
	}
	// Something has left the cgroup or shed the tag. Searching descriptors is slow.
	files := filesOf(tree.Locked)
	if pids, err = allPIDs(); err == nil {
		members, err = confirm(pids, func(pid int) bool { return holdsAny(pid, files) })
	}
	members = slices.DeleteFunc(members, tree.predatedBy)
	return members, len(members) == 0, err
}

// heirs lists those that serve the tree's socket after Main.
func (tree Tree) heirs() (members []Identity, unseen bool, err error) {
	if alive, err := tree.Main.Alive(); err != nil || alive {
		return nil, false, err
	}
	if members, err = SocketHolders(tree.Socket); err != nil || len(members) > 0 {
		return members, false, err
	}
	if _, err = probe.Bound(tree.Socket); errors.Is(err, probe.ErrNoListener) {
		return nil, false, nil
	}
	return nil, err == nil, err
}

// confirm identifies the pids that belong. It asks between two looks at each
// process, so the answer cannot be about another that had the same pid.
func confirm(pids []int, belongs func(pid int) bool) ([]Identity, error) {
	var members []Identity
	for _, pid := range pids {
		id, err := Identify(pid)
		if errors.Is(err, ErrGone) || err == nil && !belongs(pid) {
			continue
		}
		var alive bool
		if err == nil {
			alive, err = id.Alive()
		}
		if err != nil {
			return nil, err
		}
		if alive {
			members = append(members, id)
		}
	}
	slices.SortFunc(members, func(a, b Identity) int {
		return cmp.Or(cmp.Compare(a.Start, b.Start), cmp.Compare(a.PID, b.PID))
	})
	return members, nil
}
