package run

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/ipc"
)

// passTime is for a test whose time is fake.
func passTime(duration time.Duration) {
	time.Sleep(duration)
	synctest.Wait()
}

// age moves the expiry of runs into the past, and leaves the engine closed.
func (b *bench) age(ids ...string) {
	b.Close()
	past := time.Now().Round(0)
	for _, id := range ids {
		document := b.ledger.Run(id).Header()
		header, err := document.Get()
		if !header.Expires.IsZero() {
			header.Expires = past
		}
		b.must(errors.Join(err, document.Delete(), document.Create(header)))
	}
}

func (b *bench) expiring(request Request) string {
	b.t.Helper()
	request.Expires = ipc.Duration(time.Hour)
	return b.start(request)
}

func (b *bench) wantExpired(id string) Detail {
	b.t.Helper()
	detail := b.reach(id, ledger.RunCancelled)
	check.Same(b.t, "whether it expired", detail.Expired, true)
	return detail
}

func TestARunExpiresAtItsAge(t *testing.T) {
	const neverTrue = `probe "p" {
			file   = "absent.json"
			schema = { ok = bool }
		}
		formula "f" {
			wait "w" {
				target   = probe.p
				until    = probe.p.ok == true
				interval = "1d"
				timeout  = "1d"
			}
		}`
	for _, state := range []string{"running", "suspended", "queued"} {
		t.Run(state, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				b := newBench(t)
				b.options.Runner.Supervisor = &haunted{}
				b.restart()
				b.write("flow.hcl", neverTrue)
				request := Request{Path: b.path("flow.hcl"), Exclusive: "web"}
				if state == "queued" {
					b.start(request)
				}
				id := b.expiring(request)
				synctest.Wait()
				if state == "suspended" {
					b.Close()
					b.must(b.ledger.Run(id).Suspension(1).Create(ledger.Suspension{Awaits: []ledger.Ticket{{ID: id + "-c"}}}))
					b.restart()
				}
				passTime(time.Hour - time.Second)
				if detail, err := b.Show(id); err != nil || detail.State.Ended() || detail.Expired {
					t.Fatalf("a second early the run is %s, %v", asJSON(detail), err)
				}
				detail := b.wantExpired(id)
				check.Same(t, "its age", detail.Ended.Sub(detail.Created), time.Hour)
				synctest.Wait() // The event follows the record.
				check.Mentions(t, b.eventsJSON(), `"detail":"expired"`)
			})
		})
	}
}

func TestARunThatExpiredWithNoDaemonStartsOnlyItsHandlers(t *testing.T) {
	t.Parallel()
	atEachWrite(t, func(b *bench, arm func() <-chan struct{}) {
		b.fifos("begun", "finish")
		b.child("child.hcl", blockedTask+"\n"+`task "b" {{ command = "echo b >>ran" ;; depends_on = [task.a] }}`)
		b.write("back.hcl", "formula \"b\" {\ntask \"t\" { command = \"echo back >>ran\" }\n}")
		b.write("flow.hcl", `
			formula "f" {
				task "c" { flow = "child.hcl" }
			}
			formula "undo" {
				after "f" {
					condition = "failed"
					on_cancel = true
				}
				task "back" { flow = "back.hcl" }
			}`)
		id := b.expiring(Request{Path: b.path("flow.hcl")})
		b.read("begun")
		child := stepOf(b.reach(id, ledger.RunRunning), "c").Child
		b.age(id, child)
		b.write("finish", "0\n")
		b.awaitExit(child, "f::a")

		crashed := arm()
		b.Engine = Open(b.options)
		b.endOrCrash(id, crashed)
		b.restart()
		check.Same(t, "the child's step", stepOf(b.wantExpired(id), "c").State, ledger.Cancelled)
		b.wantFile("ran", "a", "back")
	})
}

func TestARunThatExpiredInTheQueueNeverBegins(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	holder := b.holder()
	b.write("flow.hcl", withUndo)
	id := b.expiring(Request{Path: b.path("flow.hcl"), Exclusive: "web"})
	b.age(id)
	b.must(b.ledger.Run(holder).End().Create(ledger.End{Time: time.Now(), State: ledger.RunCompleted}))
	b.restart()
	b.wantExpired(id)
	b.wantFile("ran")
}

func TestARunCancelledInTimeHasNotExpired(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	id := b.expiring(b.request(askThenUse))
	b.cancel(id)
	b.reach(id, ledger.RunCancelled)
	b.age(id)
	b.restart()
	check.Same(t, "whether it expired", b.reach(id, ledger.RunCancelled).Expired, false)
}
