package testkit

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/internal/sys/proc"
)

// Child is the command line of the test child; child/main.go has its flags.
func (k *Kit) Child(flags ...string) []string {
	return append([]string{filepath.Join(bin, "child"), "-evidence", k.Path("evidence")}, flags...)
}

// Noted returns the pids of the test children that wrote what in their journal:
// "start", "term" or "overlap".
func (k *Kit) Noted(what string) (pids []int) {
	journal, _ := os.ReadFile(k.Path("evidence", "journal"))
	for line := range strings.Lines(string(journal)) {
		if fields := strings.Fields(line); len(fields) > 1 && fields[0] == what {
			pid, _ := strconv.Atoi(fields[1])
			pids = append(pids, pid)
		}
	}
	return pids
}

// Children returns the test children of an ID, or with "" of all, that live.
func (k *Kit) Children(id string) (children []proc.Identity) {
	journal, _ := os.ReadFile(k.Path("evidence", "journal"))
	// One that started long ago and still lives would have shown as an overlap.
	for line := range strings.Lines(string(journal[max(len(journal)-4096, 0):])) {
		var child proc.Identity
		var whose string
		if _, err := fmt.Sscanf(line, "start %d %d %s", &child.PID, &child.Start, &whose); err == nil && (id == "" || id == whose) {
			if alive, _ := child.Alive(); alive {
				children = append(children, child)
			}
		}
	}
	return children
}

// AwaitNoted waits until count children have noted what, and returns the last.
func (k *Kit) AwaitNoted(what string, count int) int {
	k.T.Helper()
	Eventually(k.T, "a child notes "+what, func() bool { return len(k.Noted(what)) >= count })
	return k.Noted(what)[count-1]
}

// Kill kills a process that the test caused, and waits until it has ended.
func (k *Kit) Kill(pid int) {
	k.T.Helper()
	process, err := proc.Identify(pid)
	k.must(err)
	k.must(kill(process))
}

func kill(process proc.Identity) error {
	if err := process.Signal(unix.SIGKILL); err != nil {
		return err
	}
	return process.Await(context.Background())
}

// Daemon returns the process that holds the Kit's daemon lock, if there is one.
func (k *Kit) Daemon() (proc.Identity, bool) {
	pid, _ := probe.Socket(k.Dir.Control())
	if process, err := proc.Identify(pid); err == nil && proc.HasOpen(process, k.Dir.DaemonLock()) {
		return process, true
	}
	if held, _ := proc.Locked(k.Dir.DaemonLock()); !held {
		return proc.Identity{}, false
	}
	process, _, _ := new(proc.Tracker).Survivor(proc.Tree{Locked: []string{k.Dir.DaemonLock()}})
	return process, process != proc.Identity{}
}

// KillDaemon sends the daemon SIGKILL, and waits until it has ended. It reports
// whether there was one.
func (k *Kit) KillDaemon() bool {
	k.T.Helper()
	process, found := k.Daemon()
	if found {
		k.must(kill(process))
	}
	return found
}

// clearAway does not ask the daemon to, since the test may have broken that.
func (k *Kit) clearAway() {
	for range 2 { // a child may start a daemon while it is being killed
		for k.KillDaemon() {
		}
		k.killTrees()
	}
	keepers, _ := filepath.Glob(filepath.Join(k.Dir.Keepers(), "*"))
	for _, keeper := range keepers {
		proc.DismissKeeper(keeper)
	}
	if k.cgroup != nil {
		_ = k.cgroup.Close()
	}
	if overlaps := k.Noted("overlap"); len(overlaps) > 0 {
		k.T.Errorf("the promise is broken: pids %v found another process of their ID alive", overlaps)
	}
	log, _ := os.ReadFile(k.Dir.DaemonLog())
	for _, sign := range []string{"WARNING: DATA RACE", "panic: ", "fatal error: ", "internal error: "} {
		if at := strings.Index(string(log), sign); at >= 0 {
			k.T.Errorf("the daemon's log has:\n%.6000s", log[at:])
		}
	}
	if k.T.Failed() {
		k.T.Logf("the end of the daemon's log:\n%s", log[max(len(log)-5000, 0):])
	}
	if alias := filepath.Dir(filepath.Dir(host.Observe(k.Dir).Socket("any"))); alias != k.Dir.Sockets() {
		_ = os.Remove(alias)
	}
	if err := os.RemoveAll(k.Scratch); err != nil {
		k.T.Error(err)
	}
}

func (k *Kit) killTrees() {
	store, err := record.Open(k.Dir)
	k.must(err)
	observer := host.Observe(k.Dir)
	var trees []proc.Tree
	ids, _ := store.IDs()
	for _, id := range ids {
		tree, _, _ := observer.LostTree(id)
		trees = append(trees, tree)
		stored, _ := store.Load(id)
		for _, life := range []*record.Life{stored.Claim, stored.Instance} {
			if life == nil {
				continue
			}
			if tree, visible, _ := observer.Locate(id, *life); visible {
				trees = append(trees, tree)
			}
		}
	}
	if own, err := proc.OwnCgroup(); err == nil {
		cgroups, _ := filepath.Glob(filepath.Join(own, observer.CgroupPrefix()+"*"))
		for _, cgroup := range cgroups {
			trees = append(trees, proc.Tree{Cgroup: cgroup})
		}
	}
	if k.cgroup != nil {
		trees = append(trees, proc.Tree{Cgroup: k.cgroup.Name()})
	}
	for _, tree := range trees {
		if _, alive, _ := observer.Survivor(tree); alive {
			k.must(observer.Signal(tree, unix.SIGKILL))
			k.must(observer.AwaitEmpty(context.Background(), tree))
		}
		if tree.Cgroup != "" {
			k.must(proc.RemoveCgroup(tree.Cgroup))
		}
	}
}
