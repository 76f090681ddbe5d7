package run

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/store"
	"github.com/holdfast/holdfast/internal/run/task"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/sys/fswatch"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor"
)

// sharedRunner has the real supervisor, of which a process can have only one.
var sharedRunner task.Runner

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "holdfast-run")
	if err != nil {
		panic(err)
	}
	stops := &task.Stops{Dir: places.Dir(dir)}
	processes, err := supervisor.Open(supervisor.Config{Dir: dir, Tracking: "process", Stopping: stops.Note})
	if err != nil {
		panic(err)
	}
	watcher, _ := fswatch.Shared()
	sharedRunner = task.Runner{Supervisor: processes, Stops: stops, Dir: places.Dir(dir), Watcher: watcher, Log: zerolog.Nop()}
	m.Run()
	processes.StopAll(context.Background())
	processes.Close()
	_ = os.RemoveAll(dir)
}

// faultyStore lets a test come between the engine and each write.
type faultyStore struct {
	store.Store
	mu    sync.Mutex
	fault func(key string, write func() error) error
}

func (s *faultyStore) intercept(fault func(key string, write func() error) error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.fault = fault
}

func (s *faultyStore) through(key string, write func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.fault == nil {
		return write()
	}
	return s.fault(key, write)
}

func (s *faultyStore) Create(key string, data []byte) error {
	return s.through(key, func() error { return s.Store.Create(key, data) })
}

func (s *faultyStore) Delete(key string) error {
	return s.through(key, func() error { return s.Store.Delete(key) })
}

// crashAt stops the store at the first write that chosen picks, as the daemon's
// death would, and closes the channel. With lands, that write still takes effect.
func (s *faultyStore) crashAt(lands bool, chosen func(key string) bool) <-chan struct{} {
	crashed, dead := make(chan struct{}), false
	s.intercept(func(key string, write func() error) error {
		if !dead && !chosen(key) {
			return write()
		}
		if !dead {
			if dead = true; lands {
				_ = write()
			}
			close(crashed)
		}
		return errors.New("crashed")
	})
	return crashed
}

// bench is an engine that can be restarted, and a folder for its flow.
type bench struct {
	*Engine
	t       *testing.T
	dir     string
	store   *faultyStore
	options Options

	eventsMu sync.Mutex
	events   []ipc.Event
}

func newBench(t *testing.T) *bench {
	memory, _ := store.NewRegistry().Open(store.Memory, "")
	b := &bench{t: t, dir: t.TempDir(), store: &faultyStore{Store: memory}}
	b.options = Options{
		Store: b.store, Runner: sharedRunner, Log: zerolog.Nop(), Retention: time.Hour,
		Self:            ledger.Holder{Boot: "first", PID: 1},
		Alive:           func(ledger.Holder) (bool, error) { return false, nil },
		CallbackAddress: func() string { return "" },
		Emit: func(event ipc.Event) {
			b.eventsMu.Lock()
			defer b.eventsMu.Unlock()
			b.events = append(b.events, event)
		},
	}
	b.Engine = Open(b.options)
	t.Cleanup(func() { b.Close() })
	return b
}

func (b *bench) must(err error) {
	b.t.Helper()
	if err != nil {
		b.t.Fatal(err)
	}
}

// restart replaces the engine with that of another process.
func (b *bench) restart() {
	b.Close()
	b.store.intercept(nil)
	b.options.Self.PID++
	b.Engine = Open(b.options)
}

func (b *bench) path(name string) string { return filepath.Join(b.dir, name) }

func (b *bench) write(name, text string) {
	b.t.Helper()
	b.must(os.WriteFile(b.path(name), []byte(text), 0o600))
}

// read returns a file's words, and nothing if there is no file. A FIFO makes it
// wait for a task, as it does write.
func (b *bench) read(name string) []string {
	text, _ := os.ReadFile(b.path(name))
	return strings.Fields(string(text))
}

func (b *bench) fifos(names ...string) {
	for _, name := range names {
		b.must(unix.Mkfifo(b.path(name), 0o600))
	}
}

func (b *bench) wantFile(name string, want ...string) {
	b.t.Helper()
	if got := b.read(name); !slices.Equal(got, want) {
		b.t.Errorf("%s has %q; want %q", name, got, want)
	}
}

// request writes a flow of one formula, f, whose blocks may be on one line with
// ";;" between their attributes.
func (b *bench) request(steps string) Request {
	unfold := strings.NewReplacer(";;", "\n", "{{", "{\n", "}}", "\n}")
	b.write("flow.hcl", "formula \"f\" {\n"+unfold.Replace(steps)+"\n}\n")
	return Request{Path: b.path("flow.hcl")}
}

func (b *bench) start(request Request) string {
	b.t.Helper()
	started, err := b.Start(request, "")
	b.must(err)
	return started.Run
}

func (b *bench) run(steps string) string {
	b.t.Helper()
	return b.start(b.request(steps))
}

func (b *bench) until(id string, holds func(Detail) bool) Detail {
	b.t.Helper()
	changed, tooLong := newSignal(), time.After(time.Minute)
	defer b.subscribe(id, changed)()
	for {
		detail, err := b.Show(id)
		if b.must(err); holds(detail) {
			return detail
		}
		select {
		case <-changed:
		case <-tooLong:
			b.t.Fatalf("the run got no further than %s", asJSON(detail))
		}
	}
}

// reach waits until the run is in a state, and fails if it ends otherwise.
func (b *bench) reach(id string, want ledger.RunState) Detail {
	b.t.Helper()
	detail := b.until(id, func(detail Detail) bool { return detail.State == want || detail.State.Ended() })
	if detail.State != want {
		b.t.Fatalf("want a run that is %s; got %s", want, asJSON(detail))
	}
	return detail
}

func stepOf(detail Detail, name string) Step {
	return detail.Steps[slices.IndexFunc(detail.Steps, func(step Step) bool { return step.Name == "f::"+name })]
}

func (b *bench) wantFailure(step Step, kind ledger.FailureKind, parts ...string) {
	b.t.Helper()
	if step.State != ledger.Failed || step.Error.Kind != kind {
		b.t.Fatalf("want a failure of kind %s; got %s", kind, asJSON(step))
	}
	said := step.Error.Message + "\n" + strings.Join(step.Error.Output, "\n")
	for _, part := range parts {
		if !strings.Contains(said, part) {
			b.t.Errorf("the failure of %s lacks %q: %s", step.Name, part, said)
		}
	}
}

func (b *bench) wantRefusal(err error, kind ipc.Kind) {
	b.t.Helper()
	if refusal, ok := errors.AsType[*ipc.Error](err); !ok || refusal.Kind != kind {
		b.t.Errorf("got %v; want a refusal of kind %s", err, kind)
	}
}

func (b *bench) eventsJSON() string {
	b.eventsMu.Lock()
	defer b.eventsMu.Unlock()
	return asJSON(b.events)
}

func asJSON[T any](value T) string {
	text, err := json.Marshal(value)
	if err != nil {
		return fmt.Sprint(err)
	}
	return string(text)
}
