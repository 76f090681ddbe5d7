package daemon

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"
	"os"
	"strings"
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
	"github.com/holdfast/holdfast/ipc"
)

// flows is the daemon's side of runs, callbacks and event publishing.
type flows struct {
	publisher *publish.Publisher
	engine    *run.Engine
	callbacks *httpapi.Listener
	stops     *task.Stops
	// store is the one that was chosen at the start.
	store    service.Store
	unusable bool
	// configured ends once the listener is as the service files say.
	configured     context.Context
	markConfigured context.CancelFunc
}

// prepare comes before the sweep, whose events are published too.
func (f *flows) prepare(d *daemon) {
	f.stops = &task.Stops{Dir: d.Dir}
	f.configured, f.markConfigured = context.WithCancel(context.Background())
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
	handle := d.server.Handle
	documents, err := f.openStore(d)
	if err != nil {
		// That must not keep the daemon from its children.
		refusal := &ipc.Error{Kind: ipc.KindInternal, Message: fmt.Sprintf("cannot use the store of runs: %v; then restart the daemon", err)}
		d.emit(ipc.Event{Type: "warning", Detail: refusal.Message})
		handle = func(route string, handler ipc.Handler) {
			if !strings.HasSuffix(route, "/wait") {
				handler = func(http.ResponseWriter, *http.Request) error { return refusal }
			}
			d.server.Handle(route, handler)
		}
		f.unusable = true
		if documents, err = store.NewRegistry().Open(store.Memory, ""); err != nil {
			return err
		}
	}
	watcher, _ := fswatch.Shared() // the supervisor has reported any error
	f.engine = run.Open(run.Options{
		Store:  documents,
		Runner: task.Runner{Supervisor: d.supervisor, Stops: f.stops, Dir: d.Dir, Watcher: watcher, Log: d.log},
		Emit:   d.emit,
		Log:    d.log,
		Self:   ledger.Holder{Boot: origin.Boot, PID: self.PID, StartTicks: self.Start},
		Alive: func(holder ledger.Holder) (bool, error) {
			return proc.Identity{PID: holder.PID, Start: holder.StartTicks}.Alive()
		},
		// Files that are broken may declare any ID.
		MayBeService: func(id string) bool { return !d.services.known() || d.services.Declared(id) },
		Retention:    retention(d.services.current.Load()),
		CallbackAddress: func() string {
			<-f.configured.Done()
			return f.callbacks.Address()
		},
	})
	httpapi.Register(handle, f.engine)
	f.callbacks = httpapi.NewListener(f.engine, d.log)
	return nil
}

// configure applies the service files, at the start and after each reload.
func (f *flows) configure(current *configuration) error {
	defer f.markConfigured()
	f.publishTo(current.Events)
	f.engine.SetRetention(retention(current))
	var err error
	if !f.unusable { // or it would tell workers that their callbacks are unknown
		err = f.callbacks.Configure(current.Callbacks)
	}
	if current.broken == nil && current.FlowStore != f.store {
		err = errors.Join(err, errors.New("the store of runs changes only when the daemon starts: run `holdfast shutdown`, which leaves children running"))
	}
	return err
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

// halt is close for a shutdown that goes on to stop every child.
func (f *flows) halt() {
	f.callbacks.Close()
	f.engine.Halt()
}
