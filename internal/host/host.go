// Package host is the real machine behind the supervisor's seams: processes,
// sockets and output files. It observes and acts, and decides nothing.
package host

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/fswatch"
	"github.com/holdfast/holdfast/internal/sys/output"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// The ways to track a tree.
const (
	TrackCgroup  = "cgroup"
	TrackProcess = "process"
)

// Host serves one state directory.
type Host struct {
	proc.Tracker
	dir places.Dir
	// name stands for dir, however its path is spelt.
	name string
	// cgroup is where trees go, or "" under process tracking.
	cgroup string

	parent  *proc.Parent
	watcher *fswatch.Watcher
	warn    func(id string, err error)

	mu       sync.Mutex
	attended map[string]*attendant
}

// attendant is what the daemon keeps up for a child while it lives.
type attendant struct {
	bound  *output.Bound
	notify *notifySocket
}

// Observe returns a Host that can only look.
func Observe(dir places.Dir) *Host {
	path, err := filepath.EvalSymlinks(string(dir))
	if err != nil {
		path = string(dir)
	}
	return &Host{dir: dir, name: ident.Hash(path)[:10]}
}

// Open returns a Host that can spawn, and makes this process a subreaper.
// Tracking is one of the constants above, or "" for the best there is.
func Open(dir places.Dir, tracking string, delegated bool, warn func(id string, err error)) (*Host, error) {
	h := Observe(dir)
	h.warn, h.attended = warn, map[string]*attendant{}
	if err := h.chooseTracking(tracking, delegated); err != nil {
		return nil, err
	}
	var err error
	if h.parent, err = proc.NewParent(); err != nil {
		return nil, err
	}
	if h.watcher, err = fswatch.Shared(); err != nil {
		warn("", fmt.Errorf("inotify is not available, so sockets and output are polled: %w", err))
	}
	return h, nil
}

func (h *Host) chooseTracking(tracking string, delegated bool) error {
	if tracking != "" && tracking != "auto" && tracking != TrackCgroup && tracking != TrackProcess {
		return fmt.Errorf("unknown tracking mode %q: set HOLDFAST_TRACKING to auto, cgroup or process", tracking)
	}
	own, err := proc.OwnCgroup()
	// If one of our children started this daemon, its tree would never be
	// empty, and stopping it would kill us.
	if outside, _, inTree := strings.Cut(own, "/"+h.CgroupPrefix()); inTree {
		if err := proc.JoinCgroup(outside); err != nil {
			return fmt.Errorf("cannot leave the cgroup of the child that started this daemon: %w", err)
		}
		own = outside
	}
	if err == nil {
		err = proc.CheckCgroup(own, delegated)
	}
	if err != nil && tracking == TrackCgroup {
		return fmt.Errorf("cannot use cgroup tracking: %w", err)
	}
	if err == nil && tracking != TrackProcess {
		h.cgroup = own
	}
	return nil
}

// CgroupPrefix begins the name of every cgroup of this state directory.
func (h *Host) CgroupPrefix() string { return "holdfast-" + h.name + "-" }

// Close lets go of every child, and leaves them running.
func (h *Host) Close() {
	for id := range h.attended {
		h.unattend(id)
	}
	h.parent.Close()
}

// Tracking is the mode of new trees.
func (h *Host) Tracking() string {
	if h.cgroup != "" {
		return TrackCgroup
	}
	return TrackProcess
}

// Tree names the tree of id. The name depends on nothing but the ID, so the
// tree can be found even when every record of it is lost.
func (h *Host) Tree(id string) proc.Tree {
	tree := proc.Tree{Tag: proc.TagFor(h.name + id), Locked: []string{h.dir.Output(id), h.dir.Witness(id)}}
	if h.cgroup != "" {
		tree.Cgroup = filepath.Join(h.cgroup, h.CgroupPrefix()+ident.Hash(id))
	}
	return tree
}

// Traces reports whether a quick look shows a process in the tree of id.
func (h *Host) Traces(id string) (bool, error) { return h.Tree(id).Traces() }

// Caller identifies a process that asks to hold an ID, and names its terminal.
func (h *Host) Caller(pid int) (caller proc.Identity, terminal string, err error) {
	for fd := range 3 {
		target, _ := os.Readlink(fmt.Sprintf("/proc/%d/fd/%d", pid, fd))
		if strings.HasPrefix(target, "/dev/pts/") || strings.HasPrefix(target, "/dev/tty") {
			terminal = target
			break
		}
	}
	caller, err = proc.Identify(pid)
	return caller, terminal, err
}

// AwaitProcess returns once the process has ended, with its status if it was ours to see.
func (h *Host) AwaitProcess(ctx context.Context, process proc.Identity) (ipc.Exit, error) {
	h.parent.Expect(process)
	if err := process.Await(ctx); err != nil {
		return ipc.Exit{}, err
	}
	switch status, known := h.parent.Status(process); {
	case !known:
		return ipc.Exit{}, nil
	case status.Signaled():
		return ipc.Exit{Signal: new(SignalName(status.Signal()))}, nil
	default:
		return ipc.Exit{Code: new(status.ExitStatus())}, nil
	}
}

// Forget drops the status of a process that no longer matters.
func (h *Host) Forget(process proc.Identity) { h.parent.Forget(process) }

// SignalName returns a name such as "KILL".
func SignalName(signal unix.Signal) string {
	if name := unix.SignalName(signal); name != "" {
		return strings.TrimPrefix(name, "SIG")
	}
	return strconv.Itoa(int(signal))
}

// Attend bounds the output of a life, and listens for its notifications.
func (h *Host) Attend(id string, life record.Life) (err error) {
	if life.Attached {
		// Its output is its own, but it may use the socket.
		return os.MkdirAll(h.dir.SocketDir(id), 0o700)
	}
	a := &attendant{bound: output.Keep(h.dir.Output(id), output.Limit, h.watcher, func(err error) { h.warn(id, err) })}
	if life.Ready.Kind == spec.ReadyNotify {
		if err = h.keepAlias(); err == nil {
			a.notify, err = listenNotify(h.notifyPath(id))
		}
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.attended[id] = a
	return err
}

// Dismiss clears up after a life that has ended.
func (h *Host) Dismiss(id string, life record.Life) {
	h.unattend(id)
	h.Forget(life.Tree.Root)
	h.Forget(life.Tree.Main)
	if life.Tree.Cgroup != "" {
		if err := proc.RemoveCgroup(life.Tree.Cgroup); err != nil {
			h.warn(id, fmt.Errorf("cannot remove cgroup %s: %w", life.Tree.Cgroup, err))
		}
	}
}

func (h *Host) unattend(id string) {
	h.mu.Lock()
	a := h.attended[id]
	delete(h.attended, id)
	h.mu.Unlock()
	if a == nil {
		return
	}
	a.bound.Close()
	if a.notify != nil {
		a.notify.close()
	}
}

// OutputEnd is where the next output of id will begin.
func (h *Host) OutputEnd(id string) int64 { return output.Size(h.dir.Output(id)) }

// Tail returns the last lines that a life printed.
func (h *Host) Tail(id string, life record.Life) []string {
	return output.Tail(h.dir.Output(id), life.OutputFrom)
}
