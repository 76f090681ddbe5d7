package run

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/task"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/sys/fswatch"
	"github.com/holdfast/holdfast/ipc"
)

func TestADispatchThatMayHaveArrivedIsNotSentAgain(t *testing.T) {
	for name, answer := range map[string]func(http.ResponseWriter){
		"no answer":         func(http.ResponseWriter) { panic(http.ErrAbortHandler) },
		"a proxy's timeout": func(w http.ResponseWriter) { w.WriteHeader(http.StatusGatewayTimeout) },
	} {
		t.Run(name, func(t *testing.T) {
			var posts atomic.Int32
			worker := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
				posts.Add(1)
				answer(w)
			}))
			defer worker.Close()
			b := newBench(t)
			b.reach(b.run(fmt.Sprintf(`task "d" {{ dispatch = %q ;; async = true ;; retries = 1 }}`, worker.URL)), ledger.RunWaiting)
			check.Same(t, "the number of posts", posts.Load(), 1)
		})
	}
}

// endless is a supervisor of one task, which an earlier daemon started, and which
// runs until it is stopped. It has no IO to wait for, so time can be fake.
type endless struct {
	task.Supervisor
	stopped context.Context
	stop    context.CancelFunc
}

// Ensure ends the task too, so that a driver which starts it anew fails a test instead of hanging it.
func (e endless) Ensure(context.Context, ipc.EnsureRequest) (ipc.Result, error) {
	e.stop()
	return ipc.Result{}, errors.New("this supervisor starts nothing")
}

func (e endless) Stop(context.Context, string) (ipc.Result, error) {
	e.stop()
	return ipc.Result{Outcome: ipc.OutcomeStopped}, nil
}

func (e endless) Await(ctx context.Context, _ string, _ func(ipc.Entry) bool) (ipc.Entry, error) {
	select {
	case <-e.stopped.Done():
		return ipc.Entry{State: ipc.StateDormant}, nil
	case <-ctx.Done():
		return ipc.Entry{}, ctx.Err()
	}
}

func (e endless) Prune(...string) ([]string, error) { return nil, nil }

// adoptEndless returns a run whose task has had 40 minutes of its hour, and a
// function that reports whether that task has been stopped by now.
func adoptEndless(t *testing.T) (_ *bench, id string, stopped func() bool) {
	b := newBench(t)
	var processes endless
	processes.stopped, processes.stop = context.WithCancel(t.Context())
	dir := places.Dir(b.path("state"))
	b.options.Runner = task.Runner{Supervisor: processes, Stops: &task.Stops{Dir: dir}, Dir: dir, Watcher: new(fswatch.Watcher)}
	b.restart()

	// The task is on record as running, and the engine gets no further.
	crashed := b.store.crashAt(true, func(key string) bool { return strings.Contains(key, "journal") })
	id = b.run(`task "a" {{ command = "true" ;; timeout = "1h" }}`)
	<-crashed
	b.Close()
	b.store.intercept(nil)
	first := b.ledger.Run(id).Page(1)
	page, err := first.Get()
	page.Uptime -= 40 * time.Minute
	b.must(errors.Join(err, first.Delete(), first.Create(page)))

	b.restart()
	return b, id, func() bool {
		synctest.Wait()
		return processes.stopped.Err() != nil
	}
}

func TestAnAdoptedTaskHasOnlyTheRestOfItsTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, _, stopped := adoptEndless(t)
		time.Sleep(10 * time.Minute)
		check.Same(t, "stopped after 50 minutes", stopped(), false)
		time.Sleep(10 * time.Minute)
		check.Same(t, "stopped after an hour", stopped(), true)
	})
}

func TestACancelStopsATaskAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, id, stopped := adoptEndless(t)
		check.Same(t, "stopped before the cancel", stopped(), false)
		_, err := b.Cancel(id, false)
		b.must(err)
		check.Same(t, "stopped after it", stopped(), true)
	})
}
