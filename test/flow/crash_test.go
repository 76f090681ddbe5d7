package flow_test

import (
	"fmt"
	"math/rand/v2"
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
	}
	t.Logf("%d kills in %d runs", kills, runs)
	if left := k.Status().IDs; len(left) > 0 {
		t.Errorf("IDs are left over: %+v", left)
	}
}

// killMidRun starts a daemon with either tracking, and kills it soon after it has
// begun to recover, has recorded a turn or has started a task. Going by those
// spreads the kills alike on a fast host and a slow one. It reports whether the
// run is still unfinished.
func killMidRun(k *testkit.Kit, id string) bool {
	pages, _ := os.ReadDir(runDocument(k, id, "journal"))
	started := len(wordsOf(k, id))
	moments := []func() bool{
		func() bool { _, err := probe.Socket(k.Dir.Control()); return err == nil },
		func() bool { return fileExists(runDocument(k, id, fmt.Sprintf("journal/%08d", len(pages)+1))) },
		func() bool { return len(wordsOf(k, id)) > started },
	}
	moment, ended := moments[rand.N(len(moments))], func() bool { return fileExists(runDocument(k, id, "end")) }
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

// The daemon that this task starts must not count as part of the task's tree.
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
