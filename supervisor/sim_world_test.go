package supervisor

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/exits"
)

// world is a simulated host. It outlives its daemons, and knows the truth about
// every process and about all that it has done to the records.
type world struct {
	*chronicle
	changed chan struct{}
	random  *rand.Rand
	// calm is true once faults have stopped, and children behave.
	calm bool

	boot      int
	daemons   []*incarnation
	processes []*process
	pasts     map[string]*past
	// listeners maps a socket path, which here is the ID, to who serves it.
	listeners map[string]*process
	timers    []*time.Timer
	disk      disk
	// app is the service of that name, as its file has it now.
	app appFile
	// containers, if set, lets daemons come back in pid namespaces of their own,
	// and has those that have ended.
	containers map[uint64]bool
	// modern is true if the kernel tells the status of another's child.
	modern bool
	// queueTimeout is that of the service pool.
	queueTimeout time.Duration
	// murkyUntil is when looks at processes begin to work again.
	murkyUntil time.Time
	lastFault  moment

	// host is set in a fleet, and judges what takes more than one world to know.
	host *simHost
	// losesClaims is true in a fleet whose etcd is restored from backups.
	losesClaims bool

	effects    int
	counts     tally
	trace      []string
	violations []string
}

// chronicle puts changes in order. The worlds of a fleet share one, so each can look at the others.
type chronicle struct {
	mu sync.Mutex
	// step counts the changes, since many happen at the same time.
	step uint64
}

// moment is a point in the world's history. The zero moment is before all others.
type moment struct {
	step uint64
	time time.Time
}

func (m moment) happened() bool          { return m.step != 0 }
func (m moment) since(other moment) bool { return m.step >= other.step && m.happened() }

// past is what has happened to an ID.
type past struct {
	lives []*trueLife
	// generation is the highest that a child was given, since a prune or a damaged summary.
	generation uint64
	// mustResume is true once a caller was told that it is usable, and mayResume once it was.
	mustResume, mayResume bool
	// The last times that these were damaged: its claim or instance, its summary, its command, its order.
	lostRecord, lostSummary, lostCommand, lostOrder moment
	// endUnrecorded is true if the last try at writing that a life has ended has failed.
	endUnrecorded bool
	// undeclared is true once a reload has removed its service.
	undeclared bool
	// unspawned is when a daemon last died with the lock in hand, before it spawned.
	unspawned moment
	// starts and stops are the requests that may lead to those.
	starts, stops requestLog
	// ordered is when a start was last in flight.
	ordered moment
	// pending is when a caller last gave up waiting for a start, which goes on without it.
	pending moment
	// stopped is when the last stop that succeeded was asked for.
	stopped moment
	key
}

type requestLog struct {
	inFlight, ever int
	ended          moment
}

func (r *requestLog) count(change int, now moment) {
	r.inFlight += change
	r.ever += max(change, 0)
	r.ended = now
}

// since reports whether a request was in flight at some time since then.
func (r requestLog) since(then moment) bool { return r.inFlight > 0 || r.ended.since(then) }

// trueLife is one spawn, of a child or its pre_start, or one exec. It has what
// the process was told, and what became of it.
type trueLife struct {
	id         string
	generation uint64
	resumed    bool
	kind       lifeKind
	// hostScoped is true if it was started with the scope host.
	hostScoped bool
	// appVersion is that of the file that it came from.
	appVersion int
	idles      bool
	requires   []string
	daemon     *incarnation
	root       *process
	// asked is when an exec asked for the ID. For any other life it is the same as born.
	asked, born moment

	// listened and unlistened are the beginning and end of its time at the socket.
	listened, unlistened moment
	// answered is when a caller was last told that it is usable, and firstAnswered
	// when each daemon first said so.
	answered      moment
	firstAnswered map[*incarnation]moment
	// signalled is the first try at that, and stopSignalled each daemon's first
	// after the life had been answered for.
	signalled     moment
	stopSignalled map[*incarnation]moment
	// drained is when each daemon first saw that the gateways had no request open.
	drained map[*incarnation]moment
	// failed is true if the process that callers were told of has ended badly.
	failed bool
	// busyUntil is when its busy_check begins to say no.
	busyUntil time.Time
	// failedChecks counts those in a row, and ill is true once there were enough.
	failedChecks int
	ill          bool
	// hungSince is when it stopped feeding its watchdog.
	hungSince time.Time
}

type lifeKind string

const (
	server    lifeKind = "a server"
	unchecked lifeKind = "a child with no check"
	launcher  lifeKind = "a launcher"
	preStart  lifeKind = "a pre_start"
	execution lifeKind = "an exec"
	copying   lifeKind = "a move_command"
)

type process struct {
	proc.Identity
	// life is nil for an exec until it has been told that it holds the ID that it wants.
	life  *trueLife
	wants string
	born  moment
	ended moment
	// namespace is its daemon's, and worker a fork that shares its listener.
	namespace uint64
	worker    *process
	// clients are those that have connected in the time that they were promised.
	clients int
	// outside is true for a launcher and what it starts: the ID's tree has neither.
	outside bool
	// named is true once a caller has been given its pid as the ID's.
	named bool
	// stubborn ones ignore TERM, and stuck ones KILL too for a long while.
	stubborn, stuck bool
	parent          *incarnation
	exit            ipc.Exit
}

func (p *process) alive() bool                 { return !p.ended.happened() }
func (p *process) aliveSince(then moment) bool { return p.alive() || p.ended.since(then) }
func (p *process) of(id string) bool           { return p.life != nil && p.life.id == id }

func newWorld(seed uint64, counts tally) *world {
	return &world{
		chronicle: &chronicle{}, changed: make(chan struct{}), random: rand.New(rand.NewPCG(seed, 1)), modern: seed%3 > 0, counts: counts,
		queueTimeout: time.Duration(seed%2) * 5 * time.Second,
		listeners:    map[string]*process{}, pasts: map[string]*past{}, disk: newDisk(),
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

// read is do for what changes nothing that anybody waits for.
func read[T any](w *world, look func() T) T {
	w.mu.Lock()
	defer w.mu.Unlock()
	return look()
}

func (w *world) stopTimers() {
	w.do(func() {
		for _, timer := range w.timers {
			timer.Stop()
		}
	})
}

// The methods below need w.mu held.

func (w *world) now() moment {
	w.step++
	return moment{w.step, time.Now()}
}

func (w *world) past(id string) *past {
	if w.pasts[id] == nil {
		w.pasts[id] = &past{}
	}
	return w.pasts[id]
}

func (w *world) log(format string, args ...any) {
	w.trace = append(w.trace, time.Now().UTC().Format("04:05.000 ")+fmt.Sprintf(format, args...))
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

// after acts later, if p still lives.
func (w *world) after(d time.Duration, p *process, act func()) {
	w.timers = append(w.timers, time.AfterFunc(d, func() {
		w.do(func() {
			if p.alive() {
				act()
			}
		})
	}))
}

func (w *world) find(wanted func(*process) bool) (found []*process) {
	for _, p := range w.processes {
		if wanted(p) {
			found = append(found, p)
		}
	}
	return found
}

func (w *world) any(wanted func(*process) bool) bool { return slices.ContainsFunc(w.processes, wanted) }

func (w *world) living(id string) []*process {
	return w.find(func(p *process) bool { return p.alive() && p.of(id) })
}

func (w *world) connected(id string) bool {
	return w.any(func(p *process) bool { return p.alive() && p.of(id) && p.clients > 0 })
}

// lastLife is nil for an ID that has had none.
func (w *world) lastLife(id string) *trueLife {
	if lives := w.past(id).lives; len(lives) > 0 {
		return lives[len(lives)-1]
	}
	return nil
}

func (w *world) members(tree proc.Tree) []*process {
	return w.find(func(p *process) bool {
		inside := len(tree.Locked) > 0 && p.of(tree.Locked[0]) && !p.outside
		return p.alive() && (inside || p.Identity == tree.Root || p.Identity == tree.Main)
	})
}

// newProcess reuses the lowest free pid, so reuse is the rule.
func (w *world) newProcess(namespace uint64) *process {
	pid := 2
	for w.any(func(p *process) bool { return p.alive() && p.PID == pid }) {
		pid++
	}
	born := w.now()
	p := &process{Identity: proc.Identity{PID: pid, Start: born.step}, born: born, namespace: namespace, stubborn: w.chance(25), stuck: w.chance(10)}
	w.processes = append(w.processes, p)
	return p
}

func (w *world) join(p *process, life *trueLife) {
	p.life = life
	w.log("%s: %v is born, in generation %d of %s", life.id, p.Identity, life.generation, life.kind)
	if w.host != nil {
		w.host.noteProcess(life, born)
	}
}

func (w *world) fork(life *trueLife) *process {
	p := w.newProcess(life.daemon.namespace)
	p.parent, p.outside = life.daemon, life.kind == launcher
	w.join(p, life)
	return p
}

func (w *world) end(p *process, exit ipc.Exit) {
	p.ended, p.exit = w.now(), exit
	w.log("%v %s", p.Identity, exits.Describe(exit))
	if p.life == nil {
		return
	}
	if w.host != nil {
		w.host.noteProcess(p.life, died)
	}
	if p.named && exits.Failed(exit) {
		p.life.failed = true
	}
	if w.listeners[p.life.id] != p {
		return
	}
	w.unlisten(p.life.id)
	// As in a prefork server, a worker serves on for a while, and then exits 0.
	if worker := p.worker; worker != nil && worker.alive() {
		w.listen(worker)
		w.exitLater(worker, 4*time.Second, 0)
	}
}

func (w *world) exitLater(p *process, within time.Duration, code int) {
	w.after(w.upTo(within), p, func() { w.end(p, ipc.Exit{Code: &code}) })
}

func (w *world) listen(p *process) {
	life := p.life
	w.log("%s: %v listens", life.id, p.Identity)
	w.listeners[life.id] = p
	w.past(life.id).mayResume = true
	life.unlistened = moment{}
	if !life.listened.happened() {
		life.listened = w.now()
	}
}

func (w *world) unlisten(id string) {
	if p := w.listeners[id]; p != nil {
		p.life.unlistened = w.now()
		delete(w.listeners, id)
	}
}

// serve scripts the life of a server.
func (w *world) serve(p *process) {
	delay := time.Duration(0)
	if w.chance(50) {
		delay = w.upTo(2 * (simReadyTimeout + simKillGrace))
	}
	if !w.chance(10) {
		w.after(delay, p, func() { w.listen(p) })
	}
	if w.chance(40) {
		w.exitLater(p, 10*time.Second, w.random.IntN(2))
	}
	if w.chance(30) {
		p.life.busyUntil = time.Now().Add(w.upTo(10 * time.Second))
	}
	if p.life.id == "watchdog" && w.chance(40) {
		w.after(w.upTo(10*time.Second), p, func() {
			w.log("%s: %v hangs", p.life.id, p.Identity)
			p.life.hungSince = time.Now()
		})
	}
}

func (w *world) newLife(id string, kind lifeKind, generation uint64, resumed bool, daemon *incarnation) *trueLife {
	life := &trueLife{
		id: id, kind: kind, generation: generation, resumed: resumed, daemon: daemon, born: w.now(),
		firstAnswered: map[*incarnation]moment{}, stopSignalled: map[*incarnation]moment{}, drained: map[*incarnation]moment{},
	}
	life.asked = life.born
	past := w.past(id)
	past.lives = append(past.lives, life)
	past.mayResume = past.mayResume || kind == unchecked
	if kind != preStart && kind != copying {
		past.generation = generation
	}
	return life
}

func kindOf(told record.Life) lifeKind {
	switch {
	case told.MovingTo != "":
		return copying
	case told.Preparing:
		return preStart
	case told.Launcher:
		return launcher
	case told.Ready.Kind == spec.ReadyNone:
		return unchecked
	}
	return server
}

// spawn scripts what a child does.
func (w *world) spawn(id string, told record.Life, command proc.Command, daemon *incarnation) *process {
	w.judgeSpawn(id, told, daemon)
	life := w.newLife(id, kindOf(told), told.Generation, told.Resumed, daemon)
	life.idles, life.requires, life.appVersion = told.IdleTimeout > 0, told.Requires, len(command.Args)
	life.hostScoped = !told.Fleet
	root := w.fork(life)
	life.root = root
	switch {
	case life.kind == copying:
		w.host.copyData(root, command.Args[1])
	case life.kind == preStart && w.chance(20):
		w.exitLater(root, 2*time.Second, 1)
	case life.kind == preStart:
		if w.chance(20) {
			w.fork(life) // which it leaves behind
		}
		w.exitLater(root, 2*time.Second, 0)
	case life.kind == launcher && w.chance(20):
		w.exitLater(root, time.Second, 1)
	case life.kind == launcher || w.chance(30):
		w.after(w.upTo(2*time.Second), root, func() { w.daemonise(root) })
	default:
		if w.chance(20) {
			w.fork(life) // a helper that does not end by itself
		} else if w.chance(30) {
			root.worker = w.fork(life)
		}
		w.serve(root)
	}
	return root
}

func (w *world) daemonise(root *process) {
	server, code := w.fork(root.life), 0
	if server.outside {
		server.parent = nil
	} else if w.chance(20) {
		code = 1
	}
	w.serve(server)
	w.end(root, ipc.Exit{Code: &code})
}

func (w *world) reboot() {
	w.log("reboot")
	w.boot++
	for _, p := range w.find((*process).alive) {
		w.end(p, ipc.Exit{})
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
		for _, p := range w.find(func(p *process) bool { return p.alive() && p.namespace == namespace }) {
			w.end(p, ipc.Exit{})
		}
	}
}
