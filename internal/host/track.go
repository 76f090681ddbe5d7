package host

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/output"
	"github.com/holdfast/holdfast/internal/sys/proc"
)

// tracked is what the daemon keeps up for a child while it lives.
type tracked struct {
	bound  *output.Bound
	notify *notifySocket

	// The fields below change, and Host.mu guards them.
	tree proc.Tree
	// address is the TCP address at which it has been ready.
	address string
	// listeners are the sockets that were last seen at its address. If they were
	// not the child's, outsider says whose they were.
	listeners []uint64
	outsider  *Outsider
}

// Track begins to look after a life that this daemon did not spawn: it bounds
// the output, listens for notifications and catches the leader's status.
func (h *Host) Track(id string, life record.Life) error {
	err := h.track(id, life)
	if life.Attached {
		// A process under `holdfast exec` keeps its own output, but it may use the socket.
		err = os.MkdirAll(h.dir.SocketDir(id), 0o700)
	} else {
		h.boundOutput(id, life)
	}
	return cmp.Or(err, h.rejoinScope(life), h.parent.Watch(life.Leader()))
}

func (h *Host) track(id string, life record.Life) (err error) {
	t := &tracked{}
	h.mu.Lock()
	h.tracked[id] = t
	h.mu.Unlock()
	h.Update(id, life)
	if life.Ready.Kind != spec.ReadyNotify && life.Notify == "" {
		return nil
	}
	notify, err := h.listenNotify(id, life)
	h.mu.Lock()
	defer h.mu.Unlock()
	t.notify = notify
	return err
}

// Update tells of a change in a tracked life.
func (h *Host) Update(id string, life record.Life) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if t := h.tracked[id]; t != nil {
		t.tree = life.Tree
		if life.WasReady && life.Ready.Kind == spec.ReadyTCP {
			t.address = life.Ready.Target
		}
	}
}

// lookUpTracked returns a copy, which is zero if the ID is not tracked.
func (h *Host) lookUpTracked(id string) (t tracked) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if current := h.tracked[id]; current != nil {
		t = *current
	}
	return t
}

func (h *Host) boundOutput(id string, life record.Life) {
	bound := output.Keep(h.dir.Output(id), output.Limit, h.watcher, func(err error) { h.warn(id, err) })
	if !life.Ephemeral {
		bound.KeepTimes()
	}
	bound.IfMoved(func(inode uint64) (*os.File, error) {
		members, err := h.Members(h.lookUpTracked(id).tree)
		for _, member := range members {
			if file, err := member.OpenMoved(h.realDir.Output(id), inode); file != nil || err != nil {
				return file, err
			}
		}
		return nil, err
	})
	h.mu.Lock()
	defer h.mu.Unlock()
	h.tracked[id].bound = bound
}

// CleanUp clears up after a life that has ended.
func (h *Host) CleanUp(id string, life record.Life) {
	h.notePortAfterEnd(id, life)
	h.untrack(id)
	h.forgetWatchdog(id, life)
	if os.Geteuid() == 0 {
		_ = os.Chmod(h.dir.Output(id), 0o600) // This undoes letReopen.
	}
	h.Forget(life.Tree.Root)
	h.Forget(life.Tree.Main)
	cgroup := life.Tree.Cgroup
	if cgroup == "" && h.cgroup != "" {
		// A tree that was found without its record names no cgroup, but may have one.
		cgroup = filepath.Join(h.cgroup, h.CgroupPrefix()+ident.Hash(id))
	}
	if cgroup != "" {
		if err := proc.RemoveCgroup(cgroup); err != nil {
			h.warn(id, fmt.Errorf("cannot remove cgroup %s: %w", cgroup, err))
		}
	}
}

func (h *Host) untrack(id string) {
	t := h.lookUpTracked(id)
	if t.bound != nil {
		t.bound.Close()
	}
	if t.notify != nil {
		t.notify.close()
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.tracked, id)
}

// ownerOf names the ID, other than id, that a process belongs to. Unless marks
// count, it must be that ID's first or serving process.
func (h *Host) ownerOf(process proc.Identity, id string, marksCount bool) (owner string, err error) {
	var tag uint64
	var cgroups []string
	if marksCount {
		tag, err = proc.TagOf(process.PID)
		if err == nil && h.cgroup != "" {
			cgroups, err = proc.CgroupsOf(process.PID)
		}
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	for other, t := range h.tracked {
		marked := tag != 0 && tag == t.tree.Tag || t.tree.Cgroup != "" && slices.Contains(cgroups, filepath.Base(t.tree.Cgroup))
		if other != id && (marked || process == t.tree.Main || process == t.tree.Root) {
			return other, nil
		}
	}
	return "", err
}

// OutOfMemory reports whether the kernel has killed a process of the life for memory.
func (h *Host) OutOfMemory(life record.Life) bool { return life.Tree.OutOfMemory() }

// OutputEnd is where the next output of id will begin.
func (h *Host) OutputEnd(id string) int64 { return output.Size(h.dir.Output(id)) }

// Tail returns the last lines that a life printed.
func (h *Host) Tail(id string, life record.Life) []string {
	return output.Tail(h.dir.Output(id), life.OutputFrom)
}
