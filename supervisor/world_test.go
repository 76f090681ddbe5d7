package supervisor

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// world is a simulated host. It outlives its daemons, knows the truth about
// every process, and judges each effect against that truth.
type world struct {
	mu      sync.Mutex
	changed chan struct{}
	random  *rand.Rand
	// calm is true once faults have stopped, and children behave.
	calm bool

	boot      int
	ticks     uint64
	processes []*process
	// listeners maps a socket path, which here is the ID, to who serves it.
	listeners map[string]*process
	timers    []*time.Timer
	disk      disk

	effects    int
	trace      []string
	violations []string
}

type process struct {
	proc.Identity
	id    string
	alive bool
	// outside is true for a launcher and what it starts: the ID's tree has neither.
	outside  bool
	listened bool
	// stubborn ones ignore TERM, and stuck ones KILL too for a long while.
	stubborn, stuck bool
	parent          *incarnation
	exit            ipc.Exit
}

func newWorld(seed uint64) *world {
	return &world{changed: make(chan struct{}), random: rand.New(rand.NewPCG(seed, 1)), listeners: map[string]*process{}, disk: newDisk()}
}

// do runs change under the world's lock, and wakes all who wait on the world.
func (w *world) do(change func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change()
	close(w.changed)
	w.changed = make(chan struct{})
}

// The methods below need w.mu held.

func (w *world) log(format string, args ...any) {
	w.trace = append(w.trace, time.Now().Format("04:05.000 ")+fmt.Sprintf(format, args...))
}

func (w *world) violate(format string, args ...any) {
	w.log("VIOLATION: "+format, args...)
	w.violations = append(w.violations, fmt.Sprintf(format, args...))
}

func (w *world) chance(percent int) bool { return !w.calm && w.random.IntN(100) < percent }

// upTo often returns a whole number of seconds, so that events coincide with deadlines.
func (w *world) upTo(limit time.Duration) time.Duration {
	d := time.Duration(w.random.Int64N(int64(limit)))
	if w.random.IntN(2) == 0 {
		return d.Round(time.Second)
	}
	return d
}

func (w *world) after(d time.Duration, p *process, act func()) {
	w.timers = append(w.timers, time.AfterFunc(d, func() {
		w.do(func() {
			if p.alive {
				act()
			}
		})
	}))
}

func (w *world) living(id string) []*process {
	return slices.DeleteFunc(slices.Clone(w.processes), func(p *process) bool { return !p.alive || p.id != id })
}

// fork reuses the lowest free pid, so reuse is the rule.
func (w *world) fork(id string, parent *incarnation) *process {
	pid := 2
	for slices.ContainsFunc(w.processes, func(p *process) bool { return p.alive && p.PID == pid }) {
		pid++
	}
	w.ticks++
	p := &process{Identity: proc.Identity{PID: pid, Start: w.ticks}, id: id, alive: true, parent: parent, stubborn: w.chance(25), stuck: w.chance(10)}
	w.processes = append(w.processes, p)
	w.log("%s: %v is born", id, p.Identity)
	return p
}

func (w *world) end(p *process, exit ipc.Exit) {
	if p.alive, p.exit = false, exit; w.listeners[p.id] == p {
		delete(w.listeners, p.id)
	}
	w.log("%s: %v %s", p.id, p.Identity, describeExit(exit))
}

// serve scripts the life of a server.
func (w *world) serve(p *process) {
	delay := time.Duration(0)
	if w.chance(50) {
		delay = w.upTo(2 * (simReadyTimeout + simKillGrace))
	}
	if !w.chance(10) {
		w.after(delay, p, func() {
			w.listeners[p.id], p.listened = p, true
			w.log("%s: %v listens", p.id, p.Identity)
		})
	}
	if w.chance(40) {
		code := w.random.IntN(2)
		w.after(w.upTo(10*time.Second), p, func() { w.end(p, ipc.Exit{Code: &code}) })
	}
}

func (w *world) spawn(id string, life record.Life, parent *incarnation) *process {
	if others := w.living(id); len(others) > 0 {
		w.violate("%s: spawned while %v lives", id, others[0].Identity)
	}
	if !w.disk.claims[id].present {
		w.violate("%s: spawned with no claim on disk", id)
	}
	root := w.fork(id, parent)
	root.outside = life.Launcher
	switch {
	case life.Launcher && w.chance(20):
		w.after(w.upTo(time.Second), root, func() { w.end(root, ipc.Exit{Code: new(1)}) })
	case life.Launcher || w.chance(30):
		w.after(w.upTo(2*time.Second), root, func() {
			server := w.fork(id, parent)
			if server.outside = life.Launcher; server.outside {
				server.parent = nil
			}
			w.serve(server)
			code := 0
			if !life.Launcher && w.chance(20) {
				code = 1
			}
			w.end(root, ipc.Exit{Code: &code})
		})
	default:
		if w.chance(20) {
			w.fork(id, parent) // a helper that does not end by itself
		}
		w.serve(root)
	}
	return root
}

func (w *world) members(tree proc.Tree) (members []*process) {
	for _, p := range w.processes {
		inside := len(tree.Locked) > 0 && tree.Locked[0] == p.id && !p.outside
		if p.alive && (inside || p.Identity == tree.Root || p.Identity == tree.Main) {
			members = append(members, p)
		}
	}
	return members
}

func (w *world) reboot() {
	w.log("reboot")
	w.boot++
	for _, p := range w.processes {
		if p.alive {
			w.end(p, ipc.Exit{})
		}
	}
}

// incarnation is one daemon's access to the world: both seams. Once it has
// crashed, nothing that it does has any effect.
type incarnation struct {
	w *world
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

func (in *incarnation) Tree(id string) proc.Tree          { return proc.Tree{Locked: []string{id}} }
func (in *incarnation) Socket(id string) string           { return id }
func (in *incarnation) Attend(string, record.Life) error  { return nil }
func (in *incarnation) Dismiss(string, record.Life)       {}
func (in *incarnation) Forget(proc.Identity)              {}
func (in *incarnation) OutputEnd(string) int64            { return 0 }
func (in *incarnation) Tail(string, record.Life) []string { return nil }
func (in *incarnation) Tracking() string                  { return "simulated" }
func (in *incarnation) Close()                            {}

func (in *incarnation) Prepare(string, record.Life, record.Launch) (proc.Command, error) {
	return proc.Command{}, nil
}

func (in *incarnation) Caller(int) (proc.Identity, string, error) {
	return proc.Identity{}, "", errors.ErrUnsupported
}

func (in *incarnation) Vacate(_ context.Context, life record.Life) (pid int, served bool, err error) {
	err = in.effect("vacate", life.Socket, func() error {
		if p := in.w.listeners[life.Socket]; p != nil {
			in.w.violate("%s: lost track of %v", p.id, p.Identity)
			pid, served = p.PID, true
		}
		return nil
	})
	return pid, served, err
}

func (in *incarnation) Spawn(id string, life record.Life, _ proc.Command) (child proc.Identity, err error) {
	err = in.effect("spawn", id, func() error {
		child = in.w.spawn(id, life, in).Identity
		return nil
	})
	return child, err
}

func (in *incarnation) Signal(tree proc.Tree, signal unix.Signal) error {
	return in.effect(signal.String(), fmt.Sprint(tree), func() error {
		w := in.w
		for _, p := range w.members(tree) {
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

func (in *incarnation) Traces(id string) (bool, error) {
	_, alive, err := in.Survivor(in.Tree(id))
	return alive, err
}

func (in *incarnation) Survivor(tree proc.Tree) (survivor proc.Identity, alive bool, err error) {
	err = in.effect("survivor", fmt.Sprint(tree), func() error {
		if members := in.w.members(tree); len(members) > 0 {
			survivor, alive = members[0].Identity, true
		}
		return nil
	})
	return survivor, alive, err
}

func (in *incarnation) Glance(life record.Life) (uint64, error) {
	server, err := in.Server(context.Background(), life)
	return server.Start, err
}

func (in *incarnation) Server(_ context.Context, life record.Life) (server proc.Identity, err error) {
	err = in.effect("probe", life.Socket, func() error {
		p := in.w.listeners[life.Socket]
		if members := in.w.members(life.Tree); life.Ready.Kind == spec.ReadyNone && len(members) > 0 {
			p = members[0]
		}
		if p == nil {
			return probe.ErrNoListener
		}
		server = p.Identity
		return nil
	})
	return server, err
}

func (in *incarnation) Answers(ctx context.Context, life record.Life, _ proc.Command) (proc.Identity, error) {
	return in.Server(ctx, life)
}

func (in *incarnation) AwaitReady(ctx context.Context, id string, _ record.Life, _ proc.Command) (server proc.Identity, err error) {
	err = in.until(ctx, "await ready", id, func() bool {
		if p := in.w.listeners[id]; p != nil {
			server = p.Identity
		}
		return server != proc.Identity{}
	})
	return server, err
}

func (in *incarnation) AwaitProcess(ctx context.Context, who proc.Identity) (exit ipc.Exit, err error) {
	err = in.until(ctx, "await process", fmt.Sprint(who), func() bool {
		at := slices.IndexFunc(in.w.processes, func(p *process) bool { return p.Identity == who })
		if at >= 0 && in.w.processes[at].parent == in {
			exit = in.w.processes[at].exit
		}
		return at < 0 || !in.w.processes[at].alive
	})
	return exit, err
}

func (in *incarnation) AwaitEmpty(ctx context.Context, tree proc.Tree) error {
	return in.until(ctx, "await empty", fmt.Sprint(tree), func() bool { return len(in.w.members(tree)) == 0 })
}
