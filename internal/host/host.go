// Package host is the real machine behind the supervisor's seams: processes,
// sockets and output files. It observes and acts, and decides nothing.
package host

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/state/tenancy"
	"github.com/holdfast/holdfast/internal/sys/fswatch"
	"github.com/holdfast/holdfast/internal/sys/proc"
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
	// realDir is dir with no links in its path, and name stands for that.
	realDir places.Dir
	name    string
	// cgroup is where trees go, or "" under process tracking.
	cgroup string
	// lacksLeases is true if no lease can show who has a child's output open.
	lacksLeases bool

	// self is zero in a Host that can only look.
	self    proc.Identity
	parent  *proc.Parent
	keeper  *proc.Keeper
	watcher *fswatch.Watcher
	traits  proc.Traits
	warn    func(id string, err error)

	// inherited are the traits of a child that is given none.
	inherited proc.Traits

	scope   scope
	ports   portHistories
	tenants *tenancy.Store

	mu      sync.Mutex
	tracked map[string]*tracked
	alias   string
}

// Observe returns a Host that can only look.
func Observe(dir places.Dir) *Host {
	path, err := filepath.EvalSymlinks(string(dir))
	if err != nil {
		path = string(dir)
	}
	h := &Host{dir: dir, realDir: places.Dir(path), name: ident.Hash(path)[:10]}
	h.Keepers = dir.Keepers()
	h.alias = h.lastAlias()
	h.tenants = tenancy.New(dir, places.HostUsers(), func(id string, err error) { h.warn(id, err) })
	return h
}

// Open returns a Host that can spawn, and makes this process a subreaper.
// Tracking is one of the constants above, or "" for the best there is.
func Open(dir places.Dir, tracking string, delegated bool, warn func(id string, err error)) (_ *Host, err error) {
	h := Observe(dir)
	h.warn = warn
	h.tracked = map[string]*tracked{}
	if err := proc.TryPidfd(); err != nil {
		return nil, fmt.Errorf("cannot watch or signal processes: %w: use Linux 5.3 or later, and allow pidfd_open and pidfd_send_signal", err)
	}
	h.lacksLeases = proc.TryLeases(string(dir)) != nil
	if _, err := h.Namespace(); err != nil {
		return nil, err
	}
	if h.self, err = proc.Identify(os.Getpid()); err != nil {
		return nil, err
	}
	if h.traits, err = proc.TraitsOf(os.Getpid()); err != nil {
		return nil, err
	}
	h.traits.Mounts = proc.MountsOf(os.Getpid())
	if h.parent, err = proc.NewParent(); err != nil {
		return nil, err
	}
	h.UseParent(h.parent)
	h.inherited = h.parent.HandsDown(h.traits)
	if err := h.chooseTracking(tracking, delegated); err != nil {
		h.parent.Close()
		return nil, err
	}
	if h.keeper, err = h.Keep(h.parent, func(err error) { warn("", err) }); err != nil {
		warn("", fmt.Errorf("after this pid namespace ends, its live IDs will be retained: %w", err))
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
	own = strings.TrimSuffix(own, "/"+proc.Leaf)
	if err == nil {
		err = proc.CheckCgroup(own, delegated)
	}
	if err == nil && tracking != TrackProcess {
		err = h.parent.TryCgroup(context.Background(), filepath.Join(own, h.CgroupPrefix()+"trial"))
		if err != nil && tracking != TrackCgroup {
			h.warn("", fmt.Errorf("using process tracking: %w", err))
		}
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

// Close lets go of every child, and leaves them running. Empty is the caller's
// word that there is none, and no record of one.
func (h *Host) Close(empty bool) {
	for id := range h.tracked {
		h.untrack(id)
	}
	h.scope.leave()
	if h.keeper != nil {
		h.keeper.Close(!empty)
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
