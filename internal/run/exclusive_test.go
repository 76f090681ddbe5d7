package run

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/task"
	"github.com/holdfast/holdfast/ipc"
)

func (b *bench) exclusively(name, steps string) string {
	b.t.Helper()
	request := b.request(steps)
	request.Exclusive = name
	return b.start(request)
}

// holder returns a run that has the name web, and is suspended until it is cancelled.
func (b *bench) holder() string {
	b.t.Helper()
	id := b.exclusively("web", `task "hold" {{ command = "true" ;; async = true }}`)
	b.until(id, func(detail Detail) bool { return detail.State == ledger.RunWaiting && !detail.Queued })
	return id
}

func (b *bench) cancel(id string) {
	b.t.Helper()
	_, err := b.Cancel(id, false)
	b.must(err)
}

func (b *bench) wantQueued(id string, ahead ...string) Detail {
	b.t.Helper()
	detail := b.until(id, func(detail Detail) bool { return len(detail.WaitsFor) <= len(ahead) })
	if !detail.Queued || detail.State != ledger.RunWaiting || asJSON(detail.WaitsFor) != asJSON(ahead) {
		b.t.Fatalf("want a run that waits for %q; got %s", ahead, asJSON(detail))
	}
	return detail
}

func (b *bench) completes(id string) {
	b.t.Helper()
	b.reach(id, ledger.RunCompleted)
}

func TestRunsOfOneNameTakeTurnsThroughAnyCrash(t *testing.T) {
	t.Parallel()
	atEachWrite(t, func(b *bench, arm func() <-chan struct{}) {
		holder := b.holder()
		b.write("flow.hcl", `variable "n" {}
			formula "f" {
				task "t" { command = ["sh", "-c", "echo $0 >>ran; sleep 0.01; echo $0 >>ran", var.n] }
			}`)
		var requests []Request
		for _, n := range []string{"1", "2"} {
			requests = append(requests, Request{Path: b.path("flow.hcl"), Vars: map[string]string{"n": n}, Exclusive: "web", RequestID: randomName()})
		}
		play := func() (err error) {
			for _, request := range requests {
				if _, err := b.Start(request, ""); err != nil {
					return err
				}
			}
			_, err = b.Cancel(holder, false)
			return err
		}
		last := IDFor(requests[1].RequestID)
		if crashed := arm(); play() == nil {
			b.endOrCrash(last, crashed)
		}
		b.restart()
		b.must(play())
		b.completes(last)
		b.wantFile("ran", "1", "1", "2", "2")
		_, err := b.Purge(PurgeRequest{})
		b.must(err)
		left, err := b.store.List("exclusive")
		b.must(err)
		check.Same(t, "the number of places left", len(left), 0)
	})
}

func TestAQueueIsShownAndKeepsToItsName(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	holder := b.holder()
	queue := []string{holder}
	for i := range 5 {
		queue = append(queue, b.exclusively("web", fmt.Sprintf(`task "t" { command = "echo %d >>ran" }`, i)))
	}
	b.completes(b.exclusively("Web", `task "t" { command = "true" }`))
	b.restart()
	b.wantQueued(queue[5], queue[:5]...)
	_, err := b.Purge(PurgeRequest{Runs: queue[1:2]})
	b.wantRefusal(err, ipc.KindConflict)

	b.cancel(queue[2])
	b.wantQueued(queue[3], queue[:2]...)
	b.cancel(holder)
	b.completes(queue[5])
	b.wantFile("ran", "0", "2", "3", "4")
}

const withUndo = `
	formula "f" {
		task "t" { command = "echo t >>ran" }
	}
	formula "undo" {
		after "f" {
			condition = "failed"
			on_cancel = true
		}
		task "back" { command = "echo back >>ran" }
	}`

func TestARunCancelledInTheQueueRunsNoHandler(t *testing.T) {
	t.Parallel()
	atEachWrite(t, func(b *bench, arm func() <-chan struct{}) {
		holder := b.holder()
		b.write("flow.hcl", withUndo)
		id := b.start(Request{Path: b.path("flow.hcl"), Exclusive: "web"})
		crashed := arm()
		if _, err := b.Cancel(id, false); err == nil {
			b.endOrCrash(id, crashed)
		}
		b.restart()
		b.cancel(id)
		b.reach(id, ledger.RunCancelled)
		b.wantFile("ran")
		b.wantQueued(b.exclusively("web", `task "t" { command = "true" }`), holder)
	})
}

func TestAChildRunsInItsParentsTurn(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	b.child("child.hcl", checkThenShip)
	child := b.reach(b.exclusively("web", `task "c" { flow = "child.hcl" }`), ledger.RunFailed).Steps[0].Child
	holder := b.holder()
	b.wantQueued(b.retry(child).Run, holder)
}

// haunted is a supervisor that reports a retained ID, or cannot tell, while a test says so.
type haunted struct {
	task.Supervisor
	id    atomic.Pointer[string]
	blind atomic.Bool
}

func (h *haunted) Status(...string) ([]ipc.Entry, error) {
	if h.blind.Load() {
		return nil, errors.New("cannot look")
	} else if id := h.id.Load(); id != nil {
		return []ipc.Entry{{ID: *id, State: ipc.StateRetained}}, nil
	}
	return nil, nil
}

func (h *haunted) Stop(context.Context, string) (ipc.Result, error) {
	return ipc.Result{Outcome: ipc.OutcomeRetained}, nil
}

func (h *haunted) Prune(...string) ([]string, error) { return nil, nil }

func TestANameIsKeptUntilAllOfARunIsSeenGone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, processes := newBench(t), &haunted{}
		b.Close()
		b.options.Runner.Supervisor = processes
		// The holder's header is damaged, and a task of its child is retained.
		holder, child := b.ledger.Run(randomName()), b.ledger.Run(randomName())
		processes.id.Store(new(processID(child.ID, "f::t")))
		b.must(errors.Join(
			b.store.Create("runs/"+holder.ID+"/header", []byte("{")), holder.Child(child.ID).Create(ledger.Child{}), b.ledger.Enqueue("web", nil, holder.ID),
			child.Header().Create(ledger.Header{Parent: holder.ID}), child.End().Create(ledger.End{State: ledger.RunCancelled}),
		))
		b.restart()
		next := b.exclusively("web", `task "t" {{ command = "true" ;; when = false }}`)
		stillWaits := func() Detail {
			t.Helper()
			passTime(10 * secondLook)
			return b.wantQueued(next, holder.ID)
		}
		check.Mentions(t, stillWaits().HeldBy, child.ID+"/f::t is retained")
		for _, id := range []string{holder.ID, child.ID} {
			_, err := b.Purge(PurgeRequest{Runs: []string{id}})
			b.wantRefusal(err, ipc.KindConflict)
		}
		processes.blind.Store(true)
		processes.id.Store(nil)
		stillWaits()
		processes.blind.Store(false)
		b.completes(next)
	})
}

func TestATaskThatQueuesBehindItsOwnRunIsWarned(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	holder := b.holder()
	for name, warns := range map[string]bool{"web": true, "other": false} {
		started, err := b.Start(Request{Path: b.path("flow.hcl"), Exclusive: name, Environ: []byte("A=b\x00HOLDFAST_RUN=" + holder + "\x00")}, "")
		b.must(err)
		check.Same(t, "whether it warned for "+name, strings.Contains(started.Warning, "--detach"), warns)
	}
}
