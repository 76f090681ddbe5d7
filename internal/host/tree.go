package host

import (
	"errors"
	"path/filepath"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
)

// Tree names the tree of an attempt on id that begins now. Its marks depend on
// nothing but the ID, so it can be found even when every record of it is lost.
func (h *Host) Tree(id string) proc.Tree {
	tree := proc.Tree{
		Tag: proc.TagFor(h.name + id), Since: proc.Now(), Reaper: h.self, Strangers: h.tenants.NeighboursOf(id),
		// The output is in this list because the daemons of version 1 locked it too.
		Locked: []string{h.dir.Output(id), h.dir.Witness(id)},
		Output: h.dir.Output(id), OutputLocked: h.lacksLeases,
	}
	tree.Namespace, _ = h.Namespace() // Open has checked that this works.
	if h.cgroup != "" {
		tree.Cgroup = filepath.Join(h.cgroup, h.CgroupPrefix()+ident.Hash(id))
	}
	return tree
}

// LostTree is the tree of an ID whose record is lost, and whether a process of
// it lives in this namespace. For an ID that never ran, that is quick.
func (h *Host) LostTree(id string) (tree proc.Tree, alive bool, err error) {
	tree = h.Tree(id)
	// What a launcher left behind may have the output open too.
	tree.Output = ""
	// Nothing says when it was started, or by which daemon.
	tree.Since = 0
	tree.Reaper = proc.Identity{}
	if alive, err = tree.Populated(); alive || err != nil {
		return tree, alive, err
	}
	tree.Cgroup = "" // The last daemon may have had another cgroup, or none.
	if alive, err = tree.Held(); alive || err != nil {
		return tree, alive, err
	}
	if possible, err := h.EverTagged(tree.Tag); !possible {
		return tree, false, err
	}
	_, alive, err = h.Survivor(tree)
	return tree, alive, err
}

// Locate puts the tree of a recorded life into this daemon's terms. One that is
// not visible is in another pid namespace, and keeps none of its pids.
func (h *Host) Locate(id string, life record.Life) (tree proc.Tree, visible bool, err error) {
	tree = life.Tree
	tree.Strangers = h.tenants.NeighboursOf(id)
	if tree.Namespace == nil {
		if tree.Namespace, err = h.inferNamespace(life.Leader()); err != nil {
			return tree, false, err
		}
	}
	if visible, err = h.Sees(tree.Namespace); err != nil {
		return tree, false, err
	}
	if !visible {
		tree.Root, tree.Main = proc.Identity{}, proc.Identity{}
		// The other container may have the state directory at another path.
		tree.Socket = life.Socket
		if filepath.Base(filepath.Dir(life.Socket)) == ident.Hash(id) {
			tree.Socket = filepath.Join(h.dir.SocketDir(id), filepath.Base(life.Socket))
		}
		if len(tree.Locked) > 0 {
			own := h.Tree(id)
			tree.Locked, tree.Output = own.Locked, own.Output
		}
		return tree, false, nil
	}
	if life.Launcher {
		// A record of version 1 names whoever had called listen, even if that was systemd.
		manager, err := tree.Main.IsManager()
		if manager {
			tree.Main = proc.Identity{}
			tree.Since = proc.Now()
		}
		return tree, true, err
	}
	return tree, true, nil
}

// inferNamespace is for a record that names none, as in version 1. Its process
// cannot have been in a namespace that is younger than it.
func (h *Host) inferNamespace(leader proc.Identity) (*proc.Namespace, error) {
	own, err := h.Namespace()
	if err != nil || own.IsInitial() || leader.PID == 0 {
		return own, err
	}
	ours := leader.Start >= own.Born
	if own.Born == 0 {
		// The namespace's age is hidden, so only finding the process here settles it.
		ours, err = leader.Alive()
	}
	if ours || err != nil {
		return own, err
	}
	return &proc.Namespace{}, nil
}

// MayPass reports whether the next look may succeed where this one failed.
func MayPass(err error) bool { return record.Transient(err) || errors.Is(err, proc.ErrUnsettled) }
