// Package run carries out flows durably. The ledger holds all state, the
// scheduler decides, and a driver for each busy run persists and then acts. A
// run with only callbacks to wait for has no driver; the sweeper wakes it.
package run

import (
	"context"
	"crypto/rand"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/holdfast/holdfast/internal/lang/eval"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/store"
	"github.com/holdfast/holdfast/internal/run/task"
	"github.com/holdfast/holdfast/ipc"
)

// Options are an engine's surroundings.
type Options struct {
	Store  store.Store
	Runner task.Runner
	// MayBeService is false of an ID that no service is declared for. It may be nil.
	MayBeService func(id string) bool
	// Emit receives each transition once it is durable.
	Emit func(ipc.Event)
	Log  zerolog.Logger
	// Self is this process, and Alive looks for another of the same boot.
	Self  ledger.Holder
	Alive func(ledger.Holder) (bool, error)
	// Retention is how long a run is kept after its end.
	Retention time.Duration
	// CallbackAddress gives the scheme and host of the callback listener, or nothing.
	CallbackAddress func() string
}

// Engine runs the flows of one state directory. A refusal is an *ipc.Error.
type Engine struct {
	options   Options
	ledger    ledger.Ledger
	retention atomic.Int64
	agenda    *agenda
	turns     eval.Turns
	halted    atomic.Bool

	life    context.Context
	end     context.CancelFunc
	workers sync.WaitGroup

	// These locks are held over IO, and taken in this order.
	// lines orders the making of retries against each other and against purges.
	lines sync.Mutex
	// keys orders the making of runs that have a key against their purging.
	keys sync.Mutex
	// births orders, by ID, the making of a run against its erasure.
	births locks
	// queues is held to change the queue of any exclusive name.
	queues sync.Mutex

	catalogue catalogue
	// pools has a *pool for each run at the top of a family, and censuses orders their making.
	pools    sync.Map
	censuses locks

	mu       sync.Mutex
	drivers  map[string]*driver
	watchers map[string]map[signal]bool
}

// Open returns an engine at once. It recovers the stored runs in the background.
func Open(options Options) *Engine {
	e := &Engine{
		options: options, ledger: ledger.Ledger{Store: options.Store}, agenda: newAgenda(), turns: eval.NewTurns(),
		drivers: map[string]*driver{}, watchers: map[string]map[signal]bool{},
	}
	e.catalogue.ledger = e.ledger
	e.life, e.end = context.WithCancel(context.Background())
	e.retention.Store(int64(options.Retention))
	e.agenda.add(everyRun)
	e.workers.Go(e.sweep)
	return e
}

// Close leaves tasks running for the next engine, and cuts off probes. Call it
// while the supervisor still works.
func (e *Engine) Close() {
	e.mu.Lock()
	e.end()
	e.mu.Unlock()
	e.workers.Wait()
	e.agenda.close()
}

// Halt is Close before every process is stopped. It tells those who watch a run
// to leave, rather than start another daemon.
func (e *Engine) Halt() {
	e.halted.Store(true)
	e.Close()
}

// SetRetention changes how long runs are kept, those that have ended included.
func (e *Engine) SetRetention(retention time.Duration) {
	if e.retention.Swap(int64(retention)) != int64(retention) {
		e.agenda.add(everyRun)
	}
}

// enlist makes d the one driver of its run. It must be followed by dismiss.
func (e *Engine) enlist(d *driver) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.life.Err() != nil {
		return shuttingDown()
	}
	e.drivers[d.run.ID] = d
	e.workers.Add(1)
	return nil
}

func (e *Engine) dismiss(d *driver) {
	e.mu.Lock()
	delete(e.drivers, d.run.ID)
	e.mu.Unlock()
	e.changed(d.run.ID)
	e.workers.Done()
}

func (e *Engine) driverOf(id string) *driver {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.drivers[id]
}

// wake tells whoever has the run to look at a new document: the result of a
// callback, or with none named a cancellation. The sweeper is told in any case,
// since a driver may be on its way out.
func (e *Engine) wake(id, callback string) {
	if d := e.driverOf(id); d != nil {
		d.poke(callback)
	}
	e.agenda.add(id)
	e.changed(id)
}

// changed wakes those who watch the run.
func (e *Engine) changed(id string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for watcher := range e.watchers[id] {
		watcher.raise()
	}
}

// find returns the run that a user named.
func (e *Engine) find(id string) (ledger.Run, ledger.Standing, error) {
	run := e.ledger.Run(id)
	standing, err := ledger.Standing{}, store.ErrNotFound
	if store.ValidName(id) {
		standing, err = run.Standing()
	}
	if errors.Is(err, store.ErrNotFound) {
		err = refuse.With(ipc.KindNotFound, "no run is called %.80q: `holdfast flow list` shows those there are", id)
	}
	return run, standing, err
}

func (e *Engine) emitRun(id, what, detail string) {
	e.options.Emit(ipc.Event{Time: time.Now(), Type: "dag.run." + what, Run: id, Detail: detail})
	e.changed(id)
}

// outputDir holds what the run's processes write.
func (e *Engine) outputDir(id string) string {
	return task.OutputDir(e.options.Runner.Dir, id)
}

func isRefusal(err error) bool {
	_, refused := errors.AsType[*ipc.Error](err)
	return refused
}

func shuttingDown() error {
	return refuse.With(ipc.KindUnavailable, "the daemon is shutting down: try again")
}

// randomName returns 60 random bits that are easy to type and safe in any key.
func randomName() string { return strings.ToLower(rand.Text()[:nameLength]) }

const nameLength = 12

func isRunID(name string) bool {
	return len(name) == nameLength && strings.Trim(name, "abcdefghijklmnopqrstuvwxyz234567") == ""
}

// signal wakes one goroutine. Raising it many times is the same as once.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}
