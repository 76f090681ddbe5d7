package supervisor

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/holdfast/holdfast/internal/state/record"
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
	// containers, if set, lets daemons come back in pid namespaces of their own,
	// and has those that have ended.
	containers map[uint64]bool
	// modern is true if the kernel tells the status of another's child.
	modern bool
	// murkyUntil is when looks at processes begin to work again.
	murkyUntil time.Time
	// crashed has the generation of each ID whose recorded leader has failed.
	crashed map[string]uint64

	// census, if set, is told of each birth and end, with 1 or -1.
	census func(id string, change int)

	effects    int
	trace      []string
	violations []string
}

type process struct {
	proc.Identity
	id    string
	alive bool
	// namespace is its daemon's, and worker a fork that shares its listener.
	namespace uint64
	worker    *process
	// clients are those that have connected in the time that they were promised.
	clients int
	// outside is true for a launcher and what it starts: the ID's tree has neither.
	outside  bool
	listened bool
	// stubborn ones ignore TERM, and stuck ones KILL too for a long while.
	stubborn, stuck bool
	parent          *incarnation
	exit            ipc.Exit
}

func newWorld(seed uint64) *world {
	return &world{
		changed: make(chan struct{}), random: rand.New(rand.NewPCG(seed, 1)), modern: seed%3 > 0,
		listeners: map[string]*process{}, crashed: map[string]uint64{}, disk: newDisk(),
	}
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

func (w *world) connected(id string) bool {
	return slices.ContainsFunc(w.living(id), func(p *process) bool { return p.clients > 0 })
}

// fork reuses the lowest free pid, so reuse is the rule.
func (w *world) fork(id string, parent *incarnation) *process {
	pid := 2
	for slices.ContainsFunc(w.processes, func(p *process) bool { return p.alive && p.PID == pid }) {
		pid++
	}
	w.ticks++
	p := &process{Identity: proc.Identity{PID: pid, Start: w.ticks}, id: id, alive: true, parent: parent, namespace: parent.namespace, stubborn: w.chance(25), stuck: w.chance(10)}
	w.processes = append(w.processes, p)
	if w.log("%s: %v is born", id, p.Identity); w.census != nil {
		w.census(id, 1)
	}
	return p
}

func (w *world) end(p *process, exit ipc.Exit) {
	if w.census != nil && p.alive {
		w.census(p.id, -1)
	}
	if p.alive, p.exit = false, exit; w.listeners[p.id] == p {
		delete(w.listeners, p.id)
		// As in a prefork server, it serves on for a while, and then exits 0.
		if worker := p.worker; worker != nil && worker.alive {
			w.listeners[p.id], worker.listened = worker, true
			w.after(w.upTo(4*time.Second), worker, func() { w.end(worker, ipc.Exit{Code: new(0)}) })
		}
	}
	w.log("%s: %v %s", p.id, p.Identity, describeExit(exit))
	if life := w.disk.instances[p.id].content; life.Tree.Main == p.Identity && failed(exit) {
		w.crashed[p.id] = life.Generation
	}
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
	if instances := slices.DeleteFunc(poolIDs(), func(other string) bool { return len(w.living(other)) == 0 }); len(instances) >= simCap {
		w.violate("%s: spawned while %q live, past the cap", id, instances)
	}
	delete(w.crashed, id)
	root := w.fork(id, parent)
	root.outside = life.Launching()
	switch {
	case life.Preparing:
		code := 0
		if w.chance(20) {
			code = 1
		} else if w.chance(20) {
			w.fork(id, parent) // which it leaves behind
		}
		w.after(w.upTo(2*time.Second), root, func() { w.end(root, ipc.Exit{Code: &code}) })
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
		} else if w.chance(30) {
			root.worker = w.fork(id, parent)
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

// endContainers ends each container, or with chance only some.
func (w *world) endContainers(percent int) {
	for _, namespace := range slices.Sorted(maps.Keys(w.containers)) {
		if w.containers[namespace] || !w.calm && !w.chance(percent) {
			continue
		}
		w.log("container %d ends", namespace)
		w.containers[namespace] = true
		for _, p := range w.processes {
			if p.alive && p.namespace == namespace {
				w.end(p, ipc.Exit{})
			}
		}
	}
}
