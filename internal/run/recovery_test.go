package run

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/ipc"
)

const blockedTask = `task "a" { command = "echo a >>ran; : >begun; read code <finish; echo printed; echo warned >&2; exit $code" }`

func (b *bench) awaitExit(id, step string) {
	_, err := sharedRunner.Supervisor.Await(context.Background(), processID(id, step), func(entry ipc.Entry) bool {
		return entry.State == ipc.StateDormant
	})
	b.must(err)
}

func TestARunningTaskIsAdopted(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	b.fifos("begun", "finish")
	id := b.run(blockedTask + "\n" + `task "b" { command = ["printf", task.a.stdout] }`)
	b.read("begun")
	b.restart()
	b.write("finish", "0\n")
	if got := stepOf(b.reach(id, ledger.RunCompleted), "b").Stdout; !strings.HasPrefix(got, "printed") {
		t.Errorf("the dependent got %q", got)
	}
	b.wantFile("ran", "a")
}

func TestATaskThatEndedMeanwhileKeepsItsStatus(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	b.fifos("begun", "finish")
	id := b.run(blockedTask)
	b.read("begun")
	b.Close()
	b.write("finish", "7\n")
	b.awaitExit(id, "f::a")
	b.restart()
	b.wantFailure(stepOf(b.reach(id, ledger.RunFailed), "a"), ledger.Exited, "status 7", "printed\nwarned")
	b.wantFile("ran", "a")
}

func TestACrashDoesNotTurnAStopIntoSuccess(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	b.fifos("begun")
	id := b.run(`task "a" { command = "trap 'exit 0' TERM; sleep 600 & : >begun; wait" }`)
	b.read("begun")
	crashed := b.store.crashAt(false, func(key string) bool { return strings.Contains(key, "journal") })
	_, err := b.Cancel(id, false)
	b.must(err)
	<-crashed
	b.restart()
	if step := stepOf(b.reach(id, ledger.RunCancelled), "a"); step.State == ledger.Succeeded {
		t.Errorf("the step is %s", asJSON(step))
	}
}

func TestAnAdoptedTaskKeepsItsDeadline(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	b.fifos("pid")
	id := b.run(`task "a" {{ command = "echo $$ >pid; exec sleep 600" ;; timeout = "1h" }}`)
	pid := b.read("pid")[0]
	b.Close()
	first := b.ledger.Run(id).Page(1)
	page, err := first.Get()
	page.Uptime -= time.Hour
	b.must(errors.Join(err, first.Delete(), first.Create(page)))
	b.restart()
	b.wantFailure(stepOf(b.reach(id, ledger.RunFailed), "a"), ledger.TimedOut, "after 1h")
	b.wantGone(pid)
}

func TestARecordedTaskThatNeverStarted(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		boot          string
		retries, runs int
	}{
		"is started after a crash":           {"first", 0, 1},
		"is unknown after a reboot":          {"second", 0, 0},
		"is tried again if that was allowed": {"second", 1, 1},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t)
			crashed := b.store.crashAt(true, func(key string) bool { return strings.Contains(key, "journal") })
			id := b.run(fmt.Sprintf(`task "a" {{ command = "echo a >>ran" ;; retries = %d }}`, test.retries))
			<-crashed
			b.options.Self.Boot = test.boot
			b.restart()
			step := stepOf(b.until(id, func(detail Detail) bool { return detail.State.Ended() }), "a")
			if test.runs == 0 {
				b.wantFailure(step, ledger.OutcomeUnknown, "may have run")
			}
			if len(b.read("ran")) != test.runs || step.Attempts != test.retries+1 {
				t.Errorf("it ran %d times: %s", len(b.read("ran")), asJSON(step))
			}
		})
	}
}

func TestAFullDiskHoldsARunUpAndLosesNothing(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	b.store.intercept(func(key string, write func() error) error {
		if strings.HasSuffix(key, "journal/00000002") {
			return unix.ENOSPC
		}
		return write()
	})
	id := b.run(`
		task "a" { command = "echo a >>ran" }
		task "b" {{ command = "echo b >>ran" ;; depends_on = [task.a] }}`)
	b.until(id, func(detail Detail) bool { return strings.Contains(detail.Problem, "no space") })
	b.wantFile("ran", "a")

	// From now on each write lands, and then reports an error the first time.
	b.store.intercept(func(_ string, write func() error) error {
		if err := write(); err != nil {
			return err
		}
		return unix.EIO
	})
	b.reach(id, ledger.RunCompleted)
	b.wantFile("ran", "a", "b")
}

func TestDamageFailsOnlyItsOwnRun(t *testing.T) {
	t.Parallel()
	for _, document := range []string{"snapshot", "journal/00000001", "suspension.1"} {
		t.Run(document, func(t *testing.T) {
			b := newBench(t)
			damaged := b.run(askThenUse)
			b.reach(damaged, ledger.RunWaiting)
			first := b.read("asked")
			healthy := b.run(askThenUse)
			b.reach(healthy, ledger.RunWaiting)
			key := "runs/" + damaged + "/" + document
			b.must(errors.Join(b.store.Delete(key), b.store.Create(key, []byte(`{"vers`))))

			changed := newSignal()
			defer b.subscribe(damaged, changed)()
			for _, asked := range [][]string{first, b.read("asked")[2:]} {
				_, err := b.answer(asked, ledger.ResultCompleted, `"x"`)
				b.must(err)
			}
			b.reach(healthy, ledger.RunCompleted)
			for ended := false; !ended; ended, _ = b.ledger.Run(damaged).End().Exists() {
				<-changed
			}
			if problem := b.reach(damaged, ledger.RunFailed).Problem; !strings.Contains(problem, key) {
				t.Errorf("the problem is %q", problem)
			}
			b.wantFile("used", "x")
			_, err := b.Retry(damaged, RetryRequest{}, "")
			b.wantRefusal(err, ipc.KindConflict)
		})
	}
}

func TestAProbeLeftByACrashIsCutOff(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	b.fifos("pid")
	crashed := b.store.crashAt(true, func(key string) bool { return strings.Contains(key, "journal") })
	b.write("flow.hcl", `
		probe "p" {
			command = ["echo", "{\"ok\": true}"]
			schema  = { ok = bool }
		}
		formula "f" {
			wait "w" {
				target = probe.p
				until  = probe.p.ok == true
			}
		}`)
	id := b.start(Request{Path: b.path("flow.hcl")})
	<-crashed
	_, err := sharedRunner.Supervisor.Ensure(t.Context(), ipc.EnsureRequest{
		ID: processID(id, "probe.p"), Spec: ipc.Spec{Command: []string{"sh", "-c", "echo $$ >pid; exec sleep 600"}, Cwd: b.dir, Ready: "none"},
	})
	b.must(err)
	orphan := b.read("pid")[0]
	b.restart()
	b.reach(id, ledger.RunCompleted)
	b.wantGone(orphan)
}
