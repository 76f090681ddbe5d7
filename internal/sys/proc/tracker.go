package proc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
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

	parent  *Parent
	tags    census[uint64]
	cgroups census[string]

	mu        sync.Mutex
	namespace *Namespace
	// earlierTags are those that were in use at the first call of EverTagged.
	earlierTags map[uint64]bool
}

// UseParent names the Parent that spawns the trees, which knows of children that /proc hides.
func (k *Tracker) UseParent(parent *Parent) { k.parent = parent }

// Survivor reports whether any process of the tree lives, and names the most
// senior. One that can be inferred but not seen has the zero Identity.
func (k *Tracker) Survivor(tree Tree) (Identity, bool, error) {
	if visible, err := k.Sees(tree.Namespace); err != nil {
		return Identity{}, false, err
	} else if !visible {
		alive, err := k.aliveElsewhere(tree)
		return Identity{}, alive, err
	}
	var doubt error
	for _, known := range []Identity{tree.Main, tree.Root} {
		alive, err := known.Alive()
		if errors.Is(err, ErrHidden) {
			doubt = err // Something hidden has its pid. The marks may still show that the tree lives.
		} else if err != nil || alive {
			return known, alive, err
		}
	}
	switch seen, err := k.members(tree); {
	case err != nil:
		return Identity{}, false, err
	case len(seen.members) > 0:
		return seen.members[0], true, nil
	case seen.unseen:
		return Identity{}, true, nil
	}
	return Identity{}, false, doubt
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
	seen, err := k.members(tree)
	members := slices.Concat([]Identity{tree.Root, tree.Main}, seen.members)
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
		err = unlessHidden(err) // it gets no signal, and still holds the ID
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
			return unlessHidden(err) // only its descriptors can show such a process
		}); err != nil {
			return false, err
		}
		k.earlierTags = tags
	}
	return tag != 0 && k.earlierTags[tag], nil
}

// members finds the tree's live processes. With no error and no sighting, there are none.
func (k *Tracker) members(tree Tree) (sighting, error) {
	if tree.Socket != "" {
		return tree.heirs()
	}
	marked, doubt := k.marked(tree)
	if len(marked.members) > 0 || unlessHidden(doubt) != nil {
		return marked, doubt
	}
	holders, err := tree.holders()
	holders.unseen = holders.unseen || marked.unseen
	if err != nil || holders.any() {
		return holders, err
	}
	return sighting{}, doubt
}

// holders finds the processes that have left the cgroup or shed the tag, by the tree's files.
func (tree Tree) holders() (sighting, error) {
	held, err := tree.Held()
	// Searching descriptors is slow, and is not needed if the kernel says that nobody has them.
	if !held && !errors.Is(err, errNoLeases) {
		return sighting{}, err
	}
	files, err := tree.files()
	if err != nil {
		return sighting{}, err
	}
	members, err := search(func(id Identity) (bool, error) { return tree.inherited(id, files) })
	switch {
	case unlessHidden(err) != nil:
		return sighting{}, err
	case len(members) > 0 || held:
		return sighting{members, len(members) == 0}, nil
	case err != nil && !tree.OutputLocked:
		return sighting{}, fmt.Errorf("cannot tell whether %s is still written to, since there is no lease on it and %w", tree.Output, err)
	}
	// Either every process was seen, or the free flock speaks for those that were not.
	return sighting{}, nil
}

// marked finds the processes in the tree's cgroup, or if it has none, with its tag.
func (k *Tracker) marked(tree Tree) (sighting, error) {
	if tree.Cgroup == "" {
		return k.tagged(tree)
	}
	pids, err := cgroupMembers(tree.Cgroup)
	if errors.Is(err, errNoCgroup) {
		return k.inLostCgroup(tree)
	}
	if err != nil || len(pids) == 0 {
		return sighting{}, err
	}
	members, err := confirm(pids, func(id Identity) (bool, error) { return tree.marks(id.PID) })
	if unlessHidden(err) != nil {
		return sighting{}, err
	}
	// One that the cgroup lists and /proc hides is there all the same.
	if seen := (sighting{members: members, unseen: err != nil}); seen.any() {
		return seen, nil
	}
	// Each of them may have forked and exited before its turn.
	if populated, err := tree.Populated(); !populated {
		return sighting{}, err
	}
	return k.cgroups.find(filepath.Base(tree.Cgroup), CgroupsOf)
}

// inLostCgroup asks each process which cgroup it is in. One that /proc hides does
// not say, but it may still show its tag.
func (k *Tracker) inLostCgroup(tree Tree) (sighting, error) {
	seen, err := k.cgroups.find(filepath.Base(tree.Cgroup), CgroupsOf)
	if err != nil || seen.any() {
		return seen, err
	}
	if hides, err := HidesProcesses(); !hides || err != nil {
		return sighting{}, err
	}
	return k.tagged(tree)
}

func (k *Tracker) tagged(tree Tree) (sighting, error) {
	tag := tree.Tag
	if tag == 0 {
		return sighting{}, nil
	}
	seen, err := k.tags.find(tag, tagsOf)
	seen.members = tree.withoutStrangers(seen.members)
	if err == nil && !seen.any() {
		seen.unseen, err = k.parent.hiddenChild(tag)
	}
	return seen, err
}

// heirs finds those that serve the tree's socket after Main.
func (tree Tree) heirs() (seen sighting, err error) {
	if alive, err := tree.Main.Alive(); err != nil || alive {
		return seen, err
	}
	sockets, err := ListeningAt(tree.Socket)
	if err != nil {
		return seen, err
	}
	if tree.Listener != 0 {
		// A socket that another process has bound there since is a stranger's.
		sockets = slices.DeleteFunc(sockets, func(inode uint64) bool { return inode != tree.Listener })
	}
	holders, err := HoldersOf(sockets...)
	for _, holder := range holders {
		could, couldErr := tree.CouldHaveStarted(holder)
		err = cmp.Or(err, couldErr)
		if could {
			seen.members = append(seen.members, holder)
		}
	}
	if err != nil || len(holders) > 0 {
		return seen, err
	}
	// The socket itself is the evidence of a holder that hides its descriptors.
	if tree.Listener != 0 {
		return sighting{unseen: len(sockets) > 0}, nil
	}
	seen.unseen, err = bound(tree.Socket)
	return seen, err
}

func bound(socket string) (bool, error) {
	_, err := probe.Bound(socket)
	if errors.Is(err, probe.ErrNoListener) {
		return false, nil
	}
	return err == nil, err
}

// search asks about every process. If the error is ErrHidden, it has found all
// that could be seen, and there may be more.
func search(belongs func(Identity) (bool, error)) (found []Identity, err error) {
	var refusal error
	err = realProcesses().visitAll(func(pid int) error {
		one, err := confirm([]int{pid}, belongs)
		found = append(found, one...)
		if errors.Is(err, ErrHidden) {
			refusal = err
			return nil
		}
		return err
	})
	return oldestFirst(found), cmp.Or(err, refusal)
}
