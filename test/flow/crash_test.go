package flow_test

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/sys/probe"
)

func runDocument(k *testkit.Kit, id, name string) string {
	return filepath.Join(k.Dir.Flows(), "store", "runs", id, name)
}

func fileExists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// spinUntil looks far more often than Eventually, so that a kill can follow closely.
func spinUntil(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(200 * time.Microsecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// TestEachTaskRunsOnceThrough200Kills runs a flow of 50 tasks again and again
// until the daemon has been killed 200 times in the middle of one. Each task
// writes down that it ran, and what it was given by the one before.
func TestEachTaskRunsOnceThrough200Kills(t *testing.T) {
	t.Parallel()
	k := testkit.New(t)
	const kills, steps, chains = 200, 50, 3
	var text strings.Builder
	var want []string
	for i := range steps {
		given, value := `"none"`, "none"
		if i >= chains {
			given, value = fmt.Sprintf("task.t%d.stdout", i-chains), fmt.Sprintf("f::t%d", i-chains)
		}
		fmt.Fprintf(&text, `task "t%d" {
			command = "echo $HOLDFAST_STEP/$GIVEN >>$HOLDFAST_RUN; sleep 0.0%d; printf $HOLDFAST_STEP"
			env     = { GIVEN = %s }
		}`+"\n", i, i%3*3, given)
		want = append(want, fmt.Sprintf("f::t%d/%s", i, value))
	}
	k.Write("flow.hcl", "formula \"f\" {\n"+text.String()+"}\n")
	slices.Sort(want)

	runs := 0
	for landed := 0; landed < kills; runs++ {
		id := detachRun(k, "flow.hcl")
		k.KillDaemon()
		for landed < kills && killMidRun(k, id) {
			landed++
		}
		k.Expect(0, "flow", "watch", id)
		if got := slices.Sorted(slices.Values(wordsOf(k, id))); !slices.Equal(got, want) {
			t.Fatalf("the tasks' own records are\n%q\nwant\n%q", got, want)
		}
		k.Expect(0, "flow", "purge")
	}
	t.Logf("%d kills in %d runs", kills, runs)
	if left := k.Status().IDs; len(left) > 0 {
		t.Errorf("IDs are left over: %+v", left)
	}
}

// TestCompositionThroughKills is the same for instances, child flows, restarts
// and dispatches. A dispatch that a kill kept from arriving waits for ever, so
// each run is judged once it waits, and then cancelled.
func TestCompositionThroughKills(t *testing.T) {
	k := testkit.Parallel(t)
	const kills = 80
	w := newWorker(t, func(w http.ResponseWriter, _ order) { fmt.Fprint(w, `{"job_id": "j"}`) })
	k.Write("config/s.hcl", `service "s" {
		command = ["sh", "-c", "echo up >>started; exec sleep 600"]
		cwd     = ".."
		ready   = "none"
	}`)
	k.Write("child/flow.hcl", `
		variable "log" {}
		variable "name" {}
		formula "c" {
			task "t" {
				for_each = [1, 2]
				in_order = true
				command  = ["sh", "-c", "echo $0 >>../$1; echo $0", "${var.name}.${each.key}", var.log]
			}
		}
		output "last" { value = formula.c.task.t[2].stdout }`)
	k.Write("flow.hcl", `
		variable "url" {}
		formula "begin" {
			task "log" { command = "echo $HOLDFAST_RUN" }
			task "bounce" { restart = "s" }
		}
		formula "f" {
			for_each = ["a", "b", "c"]
			task "child" {
				flow = "./child"
				vars = { name = each.key, log = formula.begin.task.log.stdout }
			}
			task "note" { command = ["sh", "-c", "echo got-$0 >>$HOLDFAST_RUN", task.child.result.last] }
			task "remote" {
				async    = true
				dispatch = var.url
				input    = task.child.result.last
			}
		}`)

	runs, arrived := 0, 0
	for landed := 0; landed < kills; runs++ {
		generation := k.Entry("s").Generation
		id := detachRun(k, "flow.hcl", "--var", "url="+w.URL)
		k.KillDaemon()
		for landed < kills && killMidRun(k, id) {
			landed++
		}
		awaitSuspension(k, id)
		check.Same(t, "the tasks' own records", strings.Join(slices.Sorted(slices.Values(wordsOf(k, id))), " "), "a.1 a.2 b.1 b.2 c.1 c.2 got-a.2 got-b.2 got-c.2")
		check.Same(t, "the number of runs", len(listRuns(k)), 4)
		if k.Entry("s").Generation == generation {
			t.Fatal("the service was not restarted")
		}

		orders := w.take()
		for _, key := range []string{"a", "b", "c"} {
			step := stepIn(t, showRun(k, id), "f["+key+"]::remote")
			sent := slices.DeleteFunc(slices.Clone(orders), func(o order) bool {
				return string(o.Input) != `"`+key+`.2"` || !strings.HasPrefix(o.CallbackID, id)
			})
			if len(sent) > 1 || len(sent) == 0 && !strings.Contains(step.Detail, "not sent again") || len(sent) == 1 && sent[0].CallbackID != step.Callback {
				t.Fatalf("the worker got %+v for %+v", sent, step)
			}
			for _, o := range sent {
				arrived++
				check.Same(t, "the exit of flow complete", complete(k, o, "1").Code, 0)
			}
		}
		k.Expect(0, "flow", "cancel", id)
		k.Expect(0, "flow", "purge")
	}
	t.Logf("%d kills in %d runs; %d dispatches arrived", kills, runs, arrived)
	if starts := len(wordsOf(k, "started")); starts > runs || arrived == 0 {
		t.Errorf("the service started %d times in %d runs, and %d dispatches arrived", starts, runs, arrived)
	}
}

// killMidRun starts a daemon with either tracking, and kills it soon after it has
// begun to recover, has recorded a turn or has started a task. Going by those
// spreads the kills alike on a fast host and a slow one. It reports whether the
// run has yet to end or wait.
func killMidRun(k *testkit.Kit, id string) bool {
	// A child's pages count too.
	written := func() int {
		pages, _ := filepath.Glob(runDocument(k, "*", "journal/*"))
		return len(pages)
	}
	pages, started := written(), len(wordsOf(k, id))
	moments := []func() bool{
		func() bool { _, err := probe.Socket(k.Dir.Control()); return err == nil },
		func() bool { return written() > pages },
		func() bool { return len(wordsOf(k, id)) > started },
	}
	moment, ended := moments[rand.N(len(moments))], func() bool {
		return fileExists(runDocument(k, id, "end")) || fileExists(runDocument(k, id, "suspension.1"))
	}
	command := k.Command("holdfast", "daemon")
	if rand.N(2) == 0 {
		command.Env = append(command.Env, "HOLDFAST_TRACKING=process")
	}
	daemon := k.Begin(command)
	spinUntil(k.T, "the moment comes", func() bool { return moment() || ended() })
	time.Sleep(rand.N(8 * time.Millisecond))
	if err := daemon.Kill(); err != nil {
		k.T.Fatalf("the daemon ended by itself: %+v", daemon.Wait())
	}
	daemon.Wait()
	return !ended()
}

func TestATaskThatEndsWithNoDaemonKeepsItsOutcome(t *testing.T) {
	testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) {
		k.Write("flow.hcl", `formula "f" {
			task "a" { command = "echo a >>ran; until [ -e go ]; do sleep 0.01; done; echo printed; echo warned >&2; exit 42" }
		}`)
		id := detachRun(k, "flow.hcl")
		testkit.Eventually(t, "the task runs", func() bool { return fileExists(k.Path("ran")) })
		k.KillDaemon()
		k.Write("go", "")
		k.Await("flow/"+id+"/f::a", "dormant")
		if said := k.Expect(3, "flow", "watch", id).Stderr; !strings.Contains(said, "status 42\n  | printed\n  | warned\n") || len(wordsOf(k, "ran")) != 1 {
			t.Errorf("it ran %d times, and the run ended with:\n%s", len(wordsOf(k, "ran")), said)
		}
	})
}

func TestATaskEndedByStopAllHasNotSucceeded(t *testing.T) {
	t.Parallel()
	k := testkit.New(t)
	k.Write("flow.hcl", `
		formula "f" {
			task "half" { command = "trap 'exit 0' TERM; sleep 600 & echo up >begun; wait" }
			task "next" { command = ["echo", task.half.stdout] }
		}`)
	id := detachRun(k, "flow.hcl")
	testkit.AwaitFile(t, k.Path("begun"))
	k.Expect(0, "shutdown", "--stop-all")
	check.Mentions(t, k.Expect(3, "flow", "watch", id).Stdout, "told to stop and exited with status 0", "skipped    f::next")
}

// The daemon that this task starts must not count as part of the task's tree.
func TestATaskCanCompleteItselfWithNoDaemon(t *testing.T) {
	testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) {
		k.Write("flow.hcl", askFlow("; until [ -e go ]; do sleep 0.01; done; echo 7 | holdfast flow complete $HOLDFAST_CALLBACK_ID"))
		id := detachRun(k, "flow.hcl")
		testkit.Eventually(t, "the task runs", func() bool { return len(wordsOf(k, "asked")) == 2 })
		k.KillDaemon()
		k.Write("go", "")
		testkit.Eventually(t, "the run ends", func() bool { return fileExists(runDocument(k, id, "end")) })
		wantOneUse(k, "7")
	})
}
