package proc

import (
	"cmp"
	"context"
	"errors"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/probe"
)

// Tracker finds the members of trees. The zero Tracker is ready for use.
type Tracker struct {
	// Keepers is the directory of the namespaces' keepers; see keeper.go.
	Keepers string

	tags    census[uint64]
	cgroups census[string]

	mu        sync.Mutex
	namespace *Namespace
	// earlierTags are those that were in use at the first call of EverTagged.
	earlierTags map[uint64]bool
}

// Survivor reports whether any process of the tree lives, and names the most
// senior. One that can be inferred but not seen has the zero Identity.
func (k *Tracker) Survivor(tree Tree) (Identity, bool, error) {
	if visible, err := k.Sees(tree.Namespace); err != nil {
		return Identity{}, false, err
	} else if !visible {
		alive, err := k.aliveElsewhere(tree)
		return Identity{}, alive, err
	}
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
		switch {
		case errors.Is(err, ErrUnsettled):
		case err != nil || !alive:
			return err
		case survivor != Identity{}:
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

// Members lists the processes of the tree that can be seen.
func (k *Tracker) Members(tree Tree) ([]Identity, error) {
	if visible, err := k.Sees(tree.Namespace); !visible {
		return nil, cmp.Or(err, ErrOtherNamespace)
	}
	members, _, err := k.members(tree)
	members = slices.Concat([]Identity{tree.Root, tree.Main}, members)
	return slices.DeleteFunc(oldestFirst(members), func(id Identity) bool { return id.PID <= 1 }), err
}

// Signal sends signal to every process of the tree that can be seen.
func (k *Tracker) Signal(tree Tree, signal unix.Signal) (failed error) {
	if visible, err := k.Sees(tree.Namespace); !visible {
		return cmp.Or(err, ErrOtherNamespace)
	}
	if signal == unix.SIGKILL && tree.Cgroup != "" {
		failed = killCgroup(tree.Cgroup)
	}
	signalled := map[Identity]bool{}
	// A process can fork between the listing and the signal, so SIGKILL goes
	// round again. Any other signal must spare what a handler starts.
	const rounds = 100
	for range rounds {
		members, err := k.Members(tree)
		if err == nil && signal != unix.SIGKILL && tree.Cgroup == "" && tree.Socket == "" {
			members, err = tree.withUntaggedChildren(members)
		}
		failed = errors.Join(failed, err)
		before := len(signalled)
		for _, member := range members {
			if !signalled[member] {
				signalled[member] = true
				failed = errors.Join(failed, member.SignalAndWake(signal))
			}
		}
		if signal != unix.SIGKILL || len(signalled) == before {
			break
		}
	}
	return failed
}

// withUntaggedChildren adds those that have shed the tag, as under su, and have a
// member for a parent. A search would find them only once all the others had gone.
func (tree Tree) withUntaggedChildren(members []Identity) ([]Identity, error) {
	files, err := tree.files()
	for i := 0; i < len(members) && err == nil; i++ {
		var pids []int
		var untagged []Identity
		if pids, err = childrenOf(members[i].PID); err == nil {
			untagged, err = confirm(pids, func(id Identity) (bool, error) {
				if slices.Contains(members, id) {
					return false, nil
				}
				return tree.inherited(id, files)
			})
		}
		members = append(members, untagged...)
	}
	return members, err
}

// SignalAndWake is Signal for a process that may be stopped, and so unable to act on it.
func (id Identity) SignalAndWake(signal unix.Signal) error {
	if err := id.Signal(signal); err != nil || signal == unix.SIGKILL || signal == unix.SIGSTOP {
		return err
	}
	return id.Signal(unix.SIGCONT)
}

// EverTagged is false if no process that we did not start can carry the tag.
// A tag is only ever inherited, so one pass answers for all time.
func (k *Tracker) EverTagged(tag uint64) (bool, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.earlierTags == nil {
		tags := map[uint64]bool{}
		if err := realProcesses().visitAll(func(pid int) error {
			tag, err := TagOf(pid)
			tags[tag] = true
			return err
		}); err != nil {
			return false, err
		}
		k.earlierTags = tags
	}
	return tag != 0 && k.earlierTags[tag], nil
}

// members lists the tree's live processes, oldest first. If it finds none,
// unseen says whether there is evidence of one all the same.
func (k *Tracker) members(tree Tree) (members []Identity, unseen bool, err error) {
	if tree.Socket != "" {
		return tree.heirs()
	}
	if members, err = k.marked(tree); err != nil || len(members) > 0 {
		return members, false, err
	}
	if unseen, err = tree.Held(); !errors.Is(err, errNoLeases) && (err != nil || !unseen) {
		return nil, false, err
	}
	// Something has left the cgroup or shed the tag. Searching descriptors is slow.
	files, err := tree.files()
	if err == nil {
		members, err = search(func(id Identity) (bool, error) { return tree.inherited(id, files) })
	}
	return members, unseen && len(members) == 0, err
}

// marked lists the processes in the tree's cgroup, or if it has none, with its tag.
func (k *Tracker) marked(tree Tree) ([]Identity, error) {
	if tree.Cgroup == "" {
		if tree.Tag == 0 {
			return nil, nil
		}
		return k.tags.find(tree.Tag, tagsOf)
	}
	var members []Identity
	pids, err := cgroupMembers(tree.Cgroup)
	if err == nil {
		members, err = confirm(pids, func(id Identity) (bool, error) { return tree.marks(id.PID) })
	}
	askEach := errors.Is(err, errNoCgroup)
	if err == nil && len(pids) > 0 && len(members) == 0 {
		askEach, err = tree.Populated() // as when each has forked and exited before its turn
	}
	if askEach {
		return k.cgroups.find(filepath.Base(tree.Cgroup), CgroupsOf)
	}
	return members, err
}

// heirs lists those that serve the tree's socket after Main.
func (tree Tree) heirs() (members []Identity, unseen bool, err error) {
	if alive, err := tree.Main.Alive(); err != nil || alive {
		return nil, false, err
	}
	sockets, err := ListeningAt(tree.Socket)
	if err != nil {
		return nil, false, err
	}
	if tree.Listener != 0 {
		// A socket that another process has bound there since is a stranger's.
		sockets = slices.DeleteFunc(sockets, func(inode uint64) bool { return inode != tree.Listener })
	}
	holders, err := HoldersOf(sockets...)
	for _, holder := range holders {
		could, couldErr := tree.CouldHaveStarted(holder)
		if err = cmp.Or(err, couldErr); could {
			members = append(members, holder)
		}
	}
	if err != nil || len(holders) > 0 {
		return members, false, err
	}
	if tree.Listener != 0 {
		return nil, len(sockets) > 0, nil
	}
	unseen, err = bound(tree.Socket)
	return nil, unseen, err
}

func bound(socket string) (bool, error) {
	_, err := probe.Bound(socket)
	if errors.Is(err, probe.ErrNoListener) {
		return false, nil
	}
	return err == nil, err
}

// search asks about every process.
func search(belongs func(Identity) (bool, error)) (found []Identity, err error) {
	err = realProcesses().visitAll(func(pid int) error {
		one, err := confirm([]int{pid}, belongs)
		found = append(found, one...)
		if errors.Is(err, unix.EPERM) || errors.Is(err, unix.EACCES) {
			return nil // hidepid; the caller has the kernel's word on whether there is one
		}
		return err
	})
	return oldestFirst(found), err
}
