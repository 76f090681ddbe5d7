package proc

import (
	"cmp"
	"errors"
	"os"
	"path/filepath"
	"slices"
)

// Tree says how to find the processes of one ID. It is plain data, named before
// the spawn, so it means the same to a daemon that starts after a crash.
type Tree struct {
	// Namespace is where the pids below mean something. Nil stands for ours.
	Namespace *Namespace `json:"namespace,omitempty"`
	// Cgroup is the tree's directory under cgroup tracking.
	Cgroup string `json:"cgroup,omitempty"`
	// Tag is inherited by every descendant; see tag.go.
	Tag uint64 `json:"tag,omitempty"`
	// Strangers, if set, cannot join by copying the tag. It is not stored.
	Strangers Strangers `json:"-"`
	// Locked lists files that stay locked while any process has them open.
	Locked []string `json:"locked,omitempty"`
	// Output is the file that its processes have open for writing.
	Output string `json:"output,omitempty"`
	// OutputLocked is true if Output is handed out with a flock, for want of leases.
	OutputLocked bool `json:"output_locked,omitempty"`
	// Socket is set for what a launcher started, which none of the above
	// reaches: once Main has ended, whoever still serves there is a member.
	Socket string `json:"socket,omitempty"`
	// Listener, if known, is the inode of the socket that Main served there.
	Listener uint64 `json:"listener,omitempty"`
	// Reaper is the daemon that spawned Root. While it lives, it adopts every
	// orphan of the tree, so all members descend from it.
	Reaper Identity `json:"reaper,omitzero"`
	// Since is when the attempt began, in the ticks of Identity.Start.
	Since uint64 `json:"since_ticks,omitempty"`
	// Root is the process that was spawned, and Main the one that serves.
	Root Identity `json:"root,omitzero"`
	Main Identity `json:"main,omitzero"`
}

// Owns reports whether the process, or an ancestor of it, belongs to the tree.
// One that has ended shows nothing of where it belonged, so the answer is ErrGone.
func (tree Tree) Owns(id Identity) (bool, error) {
	owned, refusal := tree.owns(id)
	if owned || unlessHidden(refusal) != nil {
		return owned, refusal
	}
	if alive, err := id.Alive(); !alive {
		return false, cmp.Or(err, ErrGone)
	}
	return false, refusal
}

func (tree Tree) owns(id Identity) (bool, error) {
	if marked, err := tree.marksLineOf(id); marked || err != nil {
		return marked, err
	}
	if tree.Socket != "" {
		if alive, err := tree.Main.Alive(); alive || err != nil {
			return false, err
		}
		if could, err := tree.CouldHaveStarted(id); !could || tree.Listener == 0 {
			return could, err
		}
		return id.holdsSocket(tree.Listener)
	}
	files, err := tree.files()
	if err != nil {
		return false, err
	}
	return tree.inherited(id, files)
}

// marksLineOf reports whether the process or an ancestor is named by the tree, or has
// its marks. It gives up at an ancestor that has ended or is hidden, since past that
// only the process's own files can tell.
func (tree Tree) marksLineOf(id Identity) (bool, error) {
	for pid := id.PID; pid > 1; {
		info, err := readStat(pid)
		if errors.Is(err, ErrHidden) {
			// A child of ours can be identified even so.
			if child, err := Identify(pid); err == nil && tree.names(child) {
				return true, nil
			}
		}
		switch {
		case errors.Is(err, ErrGone), errors.Is(err, ErrHidden) && pid != id.PID:
			return false, nil
		case err != nil:
			return false, err
		case tree.names(Identity{pid, info.start}):
			return true, nil
		}
		if marked, err := tree.marks(pid); marked || err != nil && !errors.Is(err, ErrGone) {
			return marked, err
		}
		pid = info.parent
	}
	return false, nil
}

func (tree Tree) names(id Identity) bool { return id == tree.Root || id == tree.Main }

// CouldHaveStarted is false of a service manager, and of a process older than
// the attempt. Either may hold the tree's socket or output all the same, as a
// server does that was sent its client's stdout.
func (tree Tree) CouldHaveStarted(id Identity) (bool, error) {
	if id.Start < cmp.Or(tree.Since, tree.Root.Start) {
		return false, nil
	}
	manager, err := id.IsManager()
	return !manager && err == nil, err
}

// inherited reports whether the process has one of the tree's files from an ancestor.
// It is ErrHidden if its descriptors are, and nothing else rules it out.
func (tree Tree) inherited(id Identity, files []fileID) (bool, error) {
	if could, err := tree.CouldHaveStarted(id); !could {
		return false, err
	}
	holds, refusal := holdsAny(id.PID, files)
	if !holds && !errors.Is(refusal, ErrHidden) {
		return false, refusal
	}
	if could, err := tree.couldInherit(id); !could {
		return false, err
	}
	return holds, refusal
}

// couldInherit is false of a process that cannot descend from the tree, whatever it holds.
func (tree Tree) couldInherit(id Identity) (bool, error) {
	// One that carries another ID's tag is that ID's.
	tag, err := TagOf(id.PID)
	if errors.Is(err, ErrGone) {
		return false, nil
	}
	if err != nil || tag != 0 {
		return err == nil && tag == tree.Tag, err
	}
	reaping, err := tree.Reaper.Alive()
	if err != nil {
		return false, err
	}
	if reaping {
		if descends, err := id.descendsFrom(tree.Reaper); descends || err != nil {
			return descends, err
		}
		// It is a stranger, unless the reaper has ended just now.
		if reaping, err := tree.Reaper.Alive(); reaping || err != nil {
			return false, err
		}
	}
	return !tree.hasStrangeAncestor(id), nil
}

// hasStrangeAncestor is for a tree whose reaper has ended. Above a member there are
// then only members, and processes older than the reaper that have adopted them. It
// is true if there is any other: one from before the attempt, or this daemon.
func (tree Tree) hasStrangeAncestor(id Identity) bool {
	if tree.Reaper == (Identity{}) {
		return false
	}
	for pid, latest := id.PID, id.Start; pid > 0; {
		info, err := readStat(pid)
		// A parent that is younger than its child is another process with the same pid.
		if err != nil || info.start > latest || info.start <= tree.Reaper.Start {
			return false
		}
		if info.start < tree.Since || pid == os.Getpid() {
			return true
		}
		latest = info.start
		pid = info.parent
	}
	return false
}

// descendsFrom is false of a process that has ended.
func (id Identity) descendsFrom(ancestor Identity) (bool, error) {
	for pid := id.PID; pid > 0; {
		switch info, err := readStat(pid); {
		case errors.Is(err, ErrGone) && pid == id.PID:
			return false, nil
		case errors.Is(err, ErrGone):
			return false, ErrUnsettled // it has another parent by now
		case err != nil:
			return false, err
		case info.start < ancestor.Start:
			return false, nil
		case pid == ancestor.PID:
			return info.start == ancestor.Start, nil
		default:
			pid = info.parent
		}
	}
	return false, nil
}

// marks reports whether pid carries the tree's tag or is in its cgroup.
func (tree Tree) marks(pid int) (bool, error) {
	if tree.Tag != 0 {
		if tagged, err := carries(pid, tree.Tag, tagsOf); err != nil || tagged && !tree.isStranger(pid) {
			return tagged, err
		}
	}
	if tree.Cgroup == "" {
		return false, nil
	}
	return carries(pid, filepath.Base(tree.Cgroup), CgroupsOf)
}

func tagsOf(pid int) ([]uint64, error) {
	tag, err := TagOf(pid)
	if tag == 0 {
		return nil, err
	}
	return []uint64{tag}, err
}

func carries[Mark comparable](pid int, mark Mark, marksOf func(int) ([]Mark, error)) (bool, error) {
	marks, err := marksOf(pid)
	return err == nil && slices.Contains(marks, mark), err
}

// Populated reports whether the tree's cgroup can be seen to hold a process.
func (tree Tree) Populated() (bool, error) {
	if tree.Cgroup == "" {
		return false, nil
	}
	populated, err := cgroupPopulated(tree.Cgroup)
	if errors.Is(err, errNoCgroup) {
		return false, nil
	}
	return populated, err
}

// Held reports whether the kernel says, without naming it, that a process is in
// the cgroup or has the tree's files. Its false is not yet proof of the opposite.
func (tree Tree) Held() (bool, error) {
	if populated, err := tree.Populated(); populated || err != nil {
		return populated, err
	}
	if locked, err := Locked(tree.Locked...); locked || err != nil || tree.Output == "" {
		return locked, err
	}
	if tree.OutputLocked {
		if locked, err := flocked(tree.Output); locked || err != nil {
			return locked, err
		}
	}
	return hasWriter(tree.Output)
}

// confirm identifies the pids that belong, oldest first. It asks between two
// looks at each process, so the answer cannot be about another with the same pid.
// If the error is ErrHidden, the members are all those that could be seen.
func confirm(pids []int, belongs func(Identity) (bool, error)) (members []Identity, refusal error) {
	for _, pid := range pids {
		id, err := Identify(pid)
		var member bool
		if err == nil {
			member, err = belongs(id)
		}
		if err == nil && member {
			member, err = id.Alive()
		}
		switch {
		case errors.Is(err, ErrGone):
		case errors.Is(err, ErrHidden):
			if !pidHasEnded(pid) {
				refusal = err
			}
		case err != nil:
			return nil, err
		case member:
			members = append(members, id)
		}
	}
	return oldestFirst(members), refusal
}

func oldestFirst(processes []Identity) []Identity {
	slices.SortFunc(processes, func(a, b Identity) int {
		return cmp.Or(cmp.Compare(a.Start, b.Start), cmp.Compare(a.PID, b.PID))
	})
	return slices.Compact(processes)
}
