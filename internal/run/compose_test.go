package run

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/store"
	"github.com/holdfast/holdfast/ipc"
)

// eachCrash runs a flow once for each write that it makes, dying just before
// that write and just after it, and has judge look at how the run then ends.
func eachCrash(t *testing.T, prepare func(*bench) Request, judge func(*bench, Detail)) {
	for _, lands := range []bool{false, true} {
		for point, crashes := 0, true; crashes; point++ {
			b, left := newBench(t), point
			request := prepare(b)
			request.Key = "k"
			crashed := b.store.crashAt(lands, func(string) bool { left--; return left < 0 })
			if started, err := b.Start(request, ""); err == nil {
				crashes = b.crashesBeforeTheEnd(started.Run, crashed)
			}
			b.restart()
			judge(b, b.until(b.start(request), func(detail Detail) bool { return detail.State.Ended() }))
			if b.Close(); t.Failed() {
				t.Fatalf("that was at write %d, which landed: %v", point, lands)
			}
		}
	}
}

func (b *bench) crashesBeforeTheEnd(id string, crashed <-chan struct{}) bool {
	changed := newSignal()
	defer b.subscribe(id, changed)()
	for b.driverOf(id) != nil {
		select {
		case <-crashed:
			return true
		case <-changed:
		}
	}
	return false
}

func TestNoCrashStartsTwoChildrenOrLosesOne(t *testing.T) {
	t.Parallel()
	eachCrash(t, func(b *bench) Request {
		b.write("child.hcl", "formula \"c\" {\ntask \"t\" { command = \"echo t >>ran; echo 7\" }\n}\noutput \"n\" { value = formula.c.task.t.result }")
		return b.request(`task "child" { flow = "child.hcl" }`)
	}, func(b *bench, detail Detail) {
		b.wantFile("ran", "t")
		for n, recorded := 1, 0; ; n++ {
			page, err := b.ledger.Run(detail.Run).Page(n).Get()
			if errors.Is(err, store.ErrNotFound) && recorded > 0 {
				break
			}
			b.must(err)
			for _, transition := range page.Transitions {
				if ticket := transition.Callback; ticket != nil {
					recorded++
					check.Same(t, "the child's ID on record", ticket.ID, detail.Steps[0].Child)
				}
			}
		}
		listing, err := b.List(Filter{})
		if b.must(err); len(listing.Runs) != 2 || string(detail.Steps[0].Result) != `{"n":7}` {
			t.Errorf("there are %d runs, and the parent is %s", len(listing.Runs), asJSON(detail))
		}
	})
}

func TestNoCrashRestartsTwice(t *testing.T) {
	t.Parallel()
	var id string
	var before ipc.Result
	eachCrash(t, func(b *bench) Request {
		var err error
		id = "restarted-" + randomName()
		before, err = sharedRunner.Supervisor.Ensure(t.Context(), ipc.EnsureRequest{ID: id, Spec: ipc.Spec{Command: []string{"sleep", "600"}, Ready: "none"}})
		b.must(err)
		return b.request(fmt.Sprintf(`task "r" { restart = %q }`, id))
	}, func(b *bench, detail Detail) {
		after, err := sharedRunner.Supervisor.Stop(t.Context(), id)
		if b.must(err); after.Generation != before.Generation+1 || detail.Steps[0].PID != after.PID {
			t.Errorf("generation %d became %d, and the run is %s", before.Generation, after.Generation, asJSON(detail))
		}
	})
}

// A crash may hide the refusal, and then only the expiry ends the task.
func TestNoCrashTurnsARefusedDispatchIntoSuccess(t *testing.T) {
	t.Parallel()
	var posts atomic.Int32
	var worker *httptest.Server
	eachCrash(t, func(b *bench) Request {
		worker = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			posts.Add(1)
			w.WriteHeader(http.StatusServiceUnavailable)
		}))
		return b.request(fmt.Sprintf(`task "d" {{ dispatch = %q ;; async = true ;; expires = "500ms" }}`, worker.URL))
	}, func(_ *bench, detail Detail) {
		worker.Close()
		if sent := posts.Swap(0); sent > 1 || detail.Steps[0].State != ledger.Failed || detail.State != ledger.RunFailed {
			t.Errorf("it was sent %d times, and the run is %s", sent, asJSON(detail))
		}
	})
}
