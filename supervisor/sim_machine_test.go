package supervisor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

func (in *incarnation) Namespace() (*proc.Namespace, error) {
	return &proc.Namespace{Boot: fmt.Sprint(in.boot), Inode: in.namespace}, nil
}

func (in *incarnation) Tree(id string) proc.Tree {
	here, _ := in.Namespace()
	return proc.Tree{Namespace: here, Locked: []string{id}, Since: 1}
}

func (in *incarnation) sees(tree proc.Tree) bool { return tree.Namespace.Inode == in.namespace }

func nameOf(tree proc.Tree) string { return fmt.Sprint(tree.Locked, tree.Root, tree.Main) }

// These have nothing to simulate.

func (in *incarnation) Socket(id string) string                     { return id }
func (in *incarnation) NotifySocket(string) string                  { return "" }
func (in *incarnation) Tracking() string                            { return "simulated" }
func (in *incarnation) Shortfall(proc.Identity, proc.Traits) string { return "" }
func (in *incarnation) Extension(string, time.Time) time.Time       { return time.Time{} }
func (in *incarnation) Update(string, record.Life)                  {}
func (in *incarnation) Forget(proc.Identity)                        {}
func (in *incarnation) ForgetEndedNamespaces()                      {}
func (in *incarnation) Close(bool)                                  {}
func (in *incarnation) PortRange() (int, int, error)                { return 1, 2, nil }
func (in *incarnation) PortIsFree(int) (bool, error)                { return true, nil }

func (in *incarnation) Usage(proc.Tree) (int64, time.Duration, error) {
	return 0, 0, errors.ErrUnsupported
}

func (in *incarnation) LimitedCgroup(string, proc.Limits) (string, error) {
	return "", errors.ErrUnsupported
}

func (in *incarnation) RunFence(context.Context, []string, string) (ipc.Exit, error) {
	return ipc.Exit{}, errors.ErrUnsupported
}

// These only take time.

func (in *incarnation) CallerTraits(int) (*proc.Traits, error) {
	in.mayBlock("read the caller's traits")
	return nil, errors.ErrUnsupported
}

func (in *incarnation) Share(string, record.Life) error {
	in.mayBlock("share")
	return nil
}

func (in *incarnation) Track(string, record.Life) error {
	in.mayBlock("track")
	return nil
}

func (in *incarnation) CleanUp(string, record.Life) { in.mayBlock("clean up") }

func (in *incarnation) OutOfMemory(record.Life) bool {
	in.mayBlock("read the memory events")
	return false
}

func (in *incarnation) OutputEnd(string) int64 {
	in.mayBlock("find the output's end")
	return 0
}

func (in *incarnation) Tail(string, record.Life) []string {
	in.mayBlock("read the output")
	return nil
}

func (in *incarnation) Prepare(_ string, _ record.Life, launch record.Launch) (proc.Command, error) {
	in.mayBlock("prepare")
	return proc.Command{Args: launch.Command}, nil
}

func (in *incarnation) Connections(lives []record.Life) (uses []host.Use) {
	for _, life := range lives {
		uses = append(uses, in.LastLook(life))
	}
	return uses
}

// LastLook is no effect, as there are too many to crash before each.
func (in *incarnation) LastLook(life record.Life) host.Use {
	in.mayBlock("look for connections")
	return read(in.w, func() host.Use {
		if in.dead() || in.w.chance(5) {
			return host.Use{Err: unix.EMFILE}
		}
		return host.Use{Connected: in.w.connected(life.Socket)}
	})
}

// Drain sometimes finds requests open. Only a life that it has finished with counts as drained.
func (in *incarnation) Drain(ctx context.Context, id string, _ uint64) error {
	var open time.Duration
	_ = in.effect("drain", id, func() error {
		if in.w.chance(30) {
			open = in.w.upTo(time.Second)
		}
		return nil
	})
	if sleep.For(ctx, open) == nil {
		in.w.do(func() {
			if life := in.w.lastLife(id); life != nil && !life.drained[in].happened() {
				life.drained[in] = in.w.now()
			}
		})
	}
	return nil
}

func (in *incarnation) Drop(string, uint64)          { in.mustHoldNoMutex("drop") }
func (in *incarnation) Shed(context.Context, string) { in.mayBlock("shed") }

// RunShell runs a busy_check, whose script is the ID.
func (in *incarnation) RunShell(_ context.Context, id string, _ proc.Command) (exit ipc.Exit, err error) {
	err = in.effect("busy check", id, func() error {
		exit.Code = new(1)
		if time.Now().Before(in.w.lastLife(id).busyUntil) {
			exit.Code = new(0)
		}
		return nil
	})
	return exit, err
}

func (in *incarnation) Check(_ context.Context, checked record.Life, _ spec.Ready, _ proc.Command) error {
	return in.effect("health check", checked.Socket, func() error {
		life := in.w.lastLife(checked.Socket)
		if in.w.listeners[life.id] != nil && !in.w.chance(20) {
			life.failedChecks = 0
			return nil
		}
		life.failedChecks++
		life.ill = life.ill || life.failedChecks >= simHealthFailures
		return host.ErrCheckFailed
	})
}

func (in *incarnation) AwaitWatchdog(ctx context.Context, id string, period time.Duration) error {
	var life *trueLife
	err := in.until(ctx, "await watchdog", id, func() bool {
		life = in.w.lastLife(id)
		return !life.hungSince.IsZero()
	})
	if err != nil {
		return err
	}
	if err := sleep.For(ctx, period); err != nil {
		return err
	}
	in.w.do(func() { life.ill = true })
	return nil
}

func (in *incarnation) Caller(pid int) (caller proc.Identity, _ string, err error) {
	err = in.effect("identify", fmt.Sprint("pid ", pid), func() error {
		found := in.w.find(func(p *process) bool {
			return p.alive() && p.PID == pid && p.wants != "" && p.namespace == in.namespace
		})
		if len(found) == 0 {
			return proc.ErrGone
		}
		caller = found[0].Identity
		return nil
	})
	return caller, "", err
}

func (in *incarnation) ClearAddress(_ context.Context, id string, _ record.Life) (outsider *host.Outsider, err error) {
	err = in.effect("clear address", id, func() error {
		if p := in.w.listeners[id]; p != nil {
			in.w.violate("%s: lost track of %v", id, p.Identity)
			outsider = &host.Outsider{PID: p.PID}
		}
		return nil
	})
	return outsider, err
}

func (in *incarnation) Spawn(id string, life record.Life, command proc.Command) (child proc.Identity, err error) {
	err = in.effect("spawn", id, func() error {
		child = in.w.spawn(id, life, command, in).Identity
		if !life.Preparing {
			delete(in.unspawned, id)
		}
		return nil
	})
	return child, err
}

func (in *incarnation) RunStopCommand(_ context.Context, _ string, life record.Life, _ proc.Command) (ipc.Exit, error) {
	return ipc.Exit{Code: new(0)}, in.SignalOne(life.Leader(), unix.SIGQUIT)
}

func (in *incarnation) SignalOne(process proc.Identity, signal unix.Signal) error {
	return in.Signal(proc.Tree{Namespace: in.Tree("").Namespace, Main: process}, signal)
}

func (in *incarnation) Signal(tree proc.Tree, signal unix.Signal) error {
	w := in.w
	w.do(func() { w.judgeSignal(tree, signal, in) })
	return in.write(signal.String(), nameOf(tree), func() error {
		for _, p := range in.members(tree) {
			die := func() { w.end(p, ipc.Exit{Signal: new(signal.String())}) }
			switch {
			case signal == unix.SIGKILL && p.stuck && !w.calm:
				w.after(20*time.Second, p, die)
			case signal == unix.SIGKILL:
				w.after(0, p, die)
			case !p.stubborn:
				w.after(w.upTo(simKillGrace/2), p, die)
			}
		}
		return nil
	})
}

// members are those that this daemon can see.
func (in *incarnation) members(tree proc.Tree) []*process {
	return slices.DeleteFunc(in.w.members(tree), func(p *process) bool { return p.namespace != in.namespace })
}

func (in *incarnation) Locate(_ string, life record.Life) (proc.Tree, bool, error) {
	in.mayBlock("locate")
	if !in.sees(life.Tree) {
		life.Tree.Root, life.Tree.Main = proc.Identity{}, proc.Identity{}
	}
	return life.Tree, in.sees(life.Tree), nil
}

func (in *incarnation) LostTree(id string) (proc.Tree, bool, error) {
	_, alive, err := in.Survivor(in.Tree(id))
	return in.Tree(id), alive, err
}

func (in *incarnation) Survivor(tree proc.Tree) (survivor proc.Identity, alive bool, err error) {
	w := in.w
	err = in.effect("survivor", nameOf(tree), func() error {
		if !w.calm && (time.Now().Before(w.murkyUntil) || w.chance(3)) {
			if w.chance(10) {
				w.murkyUntil = time.Now().Add(w.upTo(2 * simKillGrace))
			}
			return w.fault(proc.ErrUnsettled)
		}
		if !in.sees(tree) && !w.containers[tree.Namespace.Inode] {
			return proc.ErrOtherNamespace
		}
		if members := in.members(tree); len(members) > 0 {
			survivor, alive = members[0].Identity, true
		}
		return nil
	})
	return survivor, alive, err
}

func (in *incarnation) QuickCheck(life record.Life) (uint64, error) {
	server, err := in.Connect(context.Background(), life.Socket, life)
	return server.Process.Start, err
}

func (in *incarnation) Connect(_ context.Context, id string, life record.Life) (server host.Server, err error) {
	err = in.effect("probe", id, func() error {
		p := in.w.listeners[id]
		if members := in.members(life.Tree); life.Ready.Kind == spec.ReadyNone && len(members) > 0 {
			p = members[0]
		}
		switch {
		case p == nil:
			return probe.ErrNoListener
		case p.namespace != in.namespace:
			return host.ErrMismatch
		}
		server.Process = p.Identity
		return nil
	})
	return server, err
}

func (in *incarnation) Probe(ctx context.Context, id string, life record.Life, _ proc.Command) (host.Server, error) {
	return in.Connect(ctx, id, life)
}

func (in *incarnation) AwaitReady(ctx context.Context, id string, _ record.Life, _ proc.Command) (server host.Server, err error) {
	err = in.until(ctx, "await ready", id, func() bool {
		if p := in.w.listeners[id]; p != nil && p.namespace == in.namespace {
			server.Process = p.Identity
		}
		return server.Process != proc.Identity{}
	})
	return server, err
}

func (in *incarnation) AwaitProcess(ctx context.Context, who proc.Identity) (exit ipc.Exit, err error) {
	var watched bool
	err = in.until(ctx, "await process", fmt.Sprint(who), func() bool {
		at := slices.IndexFunc(in.w.processes, func(p *process) bool { return p.Identity == who && p.namespace == in.namespace })
		if at < 0 {
			return true
		}
		p := in.w.processes[at]
		watched = watched || p.alive()
		if p.parent == in || watched && in.w.modern {
			exit = p.exit
		}
		return !p.alive()
	})
	return exit, err
}

func (in *incarnation) AwaitLeader(ctx context.Context, _ string, leader proc.Identity) (ipc.Exit, proc.Identity, error) {
	exit, err := in.AwaitProcess(ctx, leader)
	return exit, proc.Identity{}, err
}

func (in *incarnation) AwaitEmpty(ctx context.Context, tree proc.Tree) error {
	return in.until(ctx, "await empty", nameOf(tree), func() bool {
		return len(in.members(tree)) == 0 && (in.sees(tree) || in.w.containers[tree.Namespace.Inode])
	})
}
