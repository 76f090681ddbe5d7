package daemon

import (
	"math"
	"os"
	"path/filepath"
	"time"

	"github.com/holdfast/holdfast/internal/daemon/publish"
	"github.com/holdfast/holdfast/internal/lang/service"
	"github.com/holdfast/holdfast/internal/run"
	"github.com/holdfast/holdfast/internal/run/httpapi"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/store"
	"github.com/holdfast/holdfast/internal/run/task"
	"github.com/holdfast/holdfast/internal/state/bootdir"
	"github.com/holdfast/holdfast/internal/sys/fswatch"
	"github.com/holdfast/holdfast/internal/sys/proc"
)

// flows is the daemon's side of runs, callbacks and event publishing.
type flows struct {
	publisher *publish.Publisher
	engine    *run.Engine
	callbacks *httpapi.Listener
}

// prepare comes before the sweep, whose events are published too.
func (f *flows) prepare(d *daemon) {
	f.publisher = publish.New(d.log)
	f.publishTo(d.services.current.Load().Events)
}

func (f *flows) publishTo(events service.Events) {
	f.publisher.Configure(publish.Target{URL: events.NATSURL, SubjectPrefix: events.SubjectPrefix})
}

// open comes after the sweep and before the server serves.
func (f *flows) open(d *daemon) error {
	origin, err := bootdir.Here()
	if err != nil {
		return err
	}
	self, err := proc.Identify(os.Getpid())
	if err != nil {
		return err
	}
	documents, err := store.NewRegistry().Open(store.File, filepath.Join(d.Dir.Flows(), "store"))
	if err != nil {
		return err
	}
	watcher, _ := fswatch.Shared() // the supervisor has reported any error
	f.engine = run.Open(run.Options{
		Store:  documents,
		Runner: task.Runner{Supervisor: d.supervisor, Dir: d.Dir, Watcher: watcher, Log: d.log},
		Emit:   d.emit,
		Log:    d.log,
		Self:   ledger.Holder{Boot: origin.Boot, PID: self.PID, StartTicks: self.Start},
		Alive: func(holder ledger.Holder) (bool, error) {
			return proc.Identity{PID: holder.PID, Start: holder.StartTicks}.Alive()
		},
		Retention: retention(d.services.current.Load()),
	})
	httpapi.Register(d.server.Handle, f.engine)
	f.callbacks = httpapi.NewListener(f.engine, d.log)
	return nil
}

// configure applies the service files, at the start and after each reload.
func (f *flows) configure(current *configuration) error {
	f.publishTo(current.Events)
	f.engine.SetRetention(retention(current))
	return f.callbacks.Configure(current.Callbacks)
}

// retention is unlimited while the service files are broken, since they may ask
// for more than the default.
func retention(current *configuration) time.Duration {
	if current.broken != nil {
		return math.MaxInt64
	}
	return current.FlowRetention
}

// close leaves tasks running. It comes before the supervisor closes, and may be called twice.
func (f *flows) close() {
	f.callbacks.Close()
	f.engine.Close()
}

// interrupt is close for a shutdown that goes on to stop every child.
func (f *flows) interrupt() error {
	f.close()
	return f.engine.Interrupt()
}

// interruptRuns is interrupt for the stop hook, which has no engine.
func (d *daemon) interruptRuns() error {
	documents, err := store.NewRegistry().Open(store.File, filepath.Join(d.Dir.Flows(), "store"))
	if err != nil {
		return err
	}
	return run.Interrupt(documents, task.Runner{Dir: d.Dir, Log: d.log})
}
