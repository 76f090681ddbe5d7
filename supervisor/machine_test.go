package supervisor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// incarnation is one daemon's access to the world: all the seams. Once it has
// crashed, nothing that it does has any effect.
type incarnation struct {
	w *world
	// namespace is 0 for the host's own.
	namespace uint64
	boot      int
	// crashAt is the number of the world's effect before which it crashes.
	crashAt int
	crashed chan struct{}
	dead    bool
	flocks  map[string]bool
}

var errCrashed = errors.New("the daemon has crashed")

func (in *incarnation) crash() {
	if !in.dead {
		in.w.log("the daemon crashes")
		in.dead = true
		close(in.crashed)
	}
}

// effect runs one call of a seam, unless the daemon crashes first or the call fails.
func (in *incarnation) effect(name, id string, act func() error) (err error) {
	w := in.w
	w.do(func() {
		if !in.dead {
			if w.effects++; w.effects == in.crashAt && !w.calm {
				in.crash()
			}
		}
		switch {
		case in.dead:
			err = errCrashed
			return
		case name == "survivor" && !w.calm && (time.Now().Before(w.murkyUntil) || w.chance(3)):
			if err = proc.ErrUnsettled; w.chance(10) {
				w.murkyUntil = time.Now().Add(w.upTo(2 * simKillGrace))
			}
		case w.chance(3):
			// Only the disk fails in a way that need not pass.
			if err = unix.EMFILE; strings.HasPrefix(name, "read") && w.chance(50) {
				err = unix.EIO
			}
		default:
			err = act()
		}
		w.log("%s: %s: %v", id, name, err)
	})
	return err
}

// until blocks until done is true under the world's lock.
func (in *incarnation) until(ctx context.Context, name, id string, done func() bool) error {
	if err := in.effect(name, id, func() error { return nil }); err != nil {
		return err
	}
	for {
		in.w.mu.Lock()
		ok, changed := !in.dead && done(), in.w.changed
		in.w.mu.Unlock()
		if ok {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (in *incarnation) seams() seams { return seams{in, in, in, in, simRecords{in}} }

func (in *incarnation) Namespace() (*proc.Namespace, error) {
	return &proc.Namespace{Boot: fmt.Sprint(in.boot), Inode: in.namespace}, nil
}

func (in *incarnation) Tree(id string) proc.Tree {
	here, _ := in.Namespace()
	return proc.Tree{Namespace: here, Locked: []string{id}, Since: 1}
}

func (in *incarnation) sees(tree proc.Tree) bool { return tree.Namespace.Inode == in.namespace }

func (in *incarnation) Socket(id string) string                     { return id }
func (in *incarnation) NotifySocket(string) string                  { return "" }
func (in *incarnation) Tracking() string                            { return "simulated" }
func (in *incarnation) CallerTraits(int) (*proc.Traits, error)      { return nil, errors.ErrUnsupported }
func (in *incarnation) Shortfall(proc.Identity, proc.Traits) string { return "" }
func (in *incarnation) Extension(string, time.Time) time.Time       { return time.Time{} }
func (in *incarnation) Share(string, record.Life) error             { return nil }
func (in *incarnation) Track(string, record.Life) error             { return nil }
func (in *incarnation) Update(string, record.Life)                  {}
func (in *incarnation) CleanUp(string, record.Life)                 {}
func (in *incarnation) Forget(proc.Identity)                        {}
func (in *incarnation) OutputEnd(string) int64                      { return 0 }
func (in *incarnation) Tail(string, record.Life) []string           { return nil }
func (in *incarnation) ForgetEndedNamespaces()                      {}
func (in *incarnation) Close(bool)                                  {}

func (in *incarnation) OutOfMemory(record.Life) bool { return false }
func (in *incarnation) PortRange() (int, int, error) { return 1, 2, nil }
func (in *incarnation) PortIsFree(int) (bool, error) { return true, nil }
func (in *incarnation) Usage(proc.Tree) (int64, time.Duration, error) {
	return 0, 0, errors.ErrUnsupported
}
func (in *incarnation) LimitedCgroup(string, proc.Limits) (string, error) {
	return "", errors.ErrUnsupported
}
func (in *incarnation) AwaitWatchdog(context.Context, string, time.Duration) error {
	return errors.ErrUnsupported
}

func (in *incarnation) Connections(lives []record.Life) (uses []host.Use) {
	for _, life := range lives {
		uses = append(uses, in.LastLook(life))
	}
	return uses
}

// LastLook is no effect, as there are too many to crash before each.
func (in *incarnation) LastLook(life record.Life) (use host.Use) {
	in.w.mu.Lock()
	defer in.w.mu.Unlock()
	if in.dead || in.w.chance(5) {
		return host.Use{Err: unix.EMFILE}
	}
	return host.Use{Connected: in.w.connected(life.Socket)}
}

func (in *incarnation) RunShell(context.Context, string, proc.Command) (exit ipc.Exit, err error) {
	err = in.effect("busy check", "", func() error {
		if exit.Code = new(1); in.w.chance(30) {
			exit.Code = new(0)
		}
		return nil
	})
	return exit, err
}

func (in *incarnation) Check(_ context.Context, life record.Life, _ spec.Ready, _ proc.Command) error {
	return in.effect("health check", life.Socket, func() error {
		if in.w.listeners[life.Socket] == nil || in.w.chance(20) {
			return host.ErrCheckFailed
		}
		return nil
	})
}

func (in *incarnation) Prepare(string, record.Life, record.Launch) (proc.Command, error) {
	return proc.Command{}, nil
}

func (in *incarnation) Caller(int) (proc.Identity, string, error) {
	return proc.Identity{}, "", errors.ErrUnsupported
}

func (in *incarnation) ClearAddress(_ context.Context, id string, _ record.Life) (outsider *host.Outsider, err error) {
	err = in.effect("clear address", id, func() error {
		if p := in.w.listeners[id]; p != nil {
			in.w.violate("%s: lost track of %v", p.id, p.Identity)
			outsider = &host.Outsider{PID: p.PID}
		}
		return nil
	})
	return outsider, err
}

func (in *incarnation) Spawn(id string, life record.Life, _ proc.Command) (child proc.Identity, err error) {
	err = in.effect("spawn", id, func() error {
		child = in.w.spawn(id, life, in).Identity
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
	return in.effect(signal.String(), fmt.Sprint(tree), func() error {
		w := in.w
		if !in.sees(tree) {
			w.violate("signalled a tree that it cannot see")
		}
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
	err = in.effect("survivor", fmt.Sprint(tree), func() error {
		if !in.sees(tree) && !in.w.containers[tree.Namespace.Inode] {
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
		return server != host.Server{}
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
		if watched = watched || p.alive; p.parent == in || watched && in.w.modern {
			exit = p.exit
		}
		return !p.alive
	})
	return exit, err
}

func (in *incarnation) AwaitLeader(ctx context.Context, _ string, leader proc.Identity) (ipc.Exit, proc.Identity, error) {
	exit, err := in.AwaitProcess(ctx, leader)
	return exit, proc.Identity{}, err
}

func (in *incarnation) AwaitEmpty(ctx context.Context, tree proc.Tree) error {
	return in.until(ctx, "await empty", fmt.Sprint(tree), func() bool {
		return len(in.members(tree)) == 0 && (in.sees(tree) || in.w.containers[tree.Namespace.Inode])
	})
}
