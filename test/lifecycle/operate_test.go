package lifecycle_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

func TestSelectingAService(t *testing.T) {
	testkit.EachMode(t, func(t *testing.T, k *testkit.Kit) {
		k.Declare("app", k.Script(`test -e "broken-$HOLDFAST_ID" || exec CHILD`), fmt.Sprintf("cwd = %q", k.Scratch), `idle_timeout = "1h"`)
		k.Declare("apple", k.Child())
		for _, id := range []string{"app@1", "app@2", "app@3", "app@4", "apple"} {
			k.Expect(0, "ensure", id)
		}
		k.Expect(0, "stop", "app@1")
		k.Write("broken-app@3", "")
		check.Mentions(t, k.Expect(3, "restart", "--service", "app").Stderr, "not restarted, from app@4")

		var got []string
		for _, entry := range testkit.Decode[ipc.Status](t, k.Expect(0, "status", "--json", "--service", "app", "--state", "ready,backoff", "--usage").Stdout).IDs {
			got = append(got, fmt.Sprint(entry.ID, " ", entry.Generation, " ", entry.Usage.MemoryBytes > 100<<10, " ", entry.LastUsed.IsZero()))
		}
		check.Same(t, "the live instances", strings.Join(got, ", "), "app@2 2 true false, app@4 1 true false")
		check.Mentions(t, k.Expect(0, "status", "--usage").Stdout, "LAST USE", " ago", "MiB")
		k.Expect(2, "status", "--state", "asleep")
		k.Expect(2, "stop", "--service", "app", "apple")

		k.Expect(0, "stop", "--service", "app")
		check.Same(t, "the children left", len(k.Children("")), 1)
	})
}

func TestExecCanQueue(t *testing.T) {
	k := testkit.Parallel(t)
	holder := k.Start(testkit.With("exec job", k.Child()...)...)
	k.AwaitNoted("start", 1)
	check.Mentions(t, k.Expect(2, "exec", "job", "--wait", "10s", "--", "true").Stderr, "write --wait=10s")
	check.Mentions(t, k.Expect(2, "exec", "--wait", "10s", "job", "--", "true").Stderr, "write --wait=10s")
	check.Mentions(t, k.Expect(5, "exec", "job", "--wait=50ms", "--", "true").Stderr, fmt.Sprint("pid ", holder.Pid))
	var queue []*testkit.Pending
	for range 4 {
		queue = append(queue, k.Start("exec", "job", "--wait", "--", "sh", "-c", "mkdir inside && sleep 0.05 && rmdir inside"))
	}
	k.KillDaemon()
	check.NoError(t, holder.Signal(unix.SIGTERM))
	for _, waiter := range queue {
		check.Same(t, "the exit code", waiter.Wait().Code, 0)
	}
}

func TestPreStart(t *testing.T) {
	testkit.EachMode(t, func(t *testing.T, k *testkit.Kit) {
		failed := k.Result(3, "ensure", "a", "--pre-start", "echo no disk; exit 4", "--", "true")
		check.Same(t, "the failure", fmt.Sprint(failed.Reason, ": ", failed.Message, failed.Output), "pre-start: pre_start exited with code 4[no disk]")

		// It makes the program, leaves a process behind, and outlives a daemon.
		ensure := []string{"ensure", "a", "--ready", "none", "--pre-start", `mkdir inside || exit; sleep 1000 & echo $! >left
			until [ -e gate ]; do sleep 0.02; done; ln -sf ` + k.Child()[0] + ` made; echo >>runs; rmdir inside`, "--", "./made", "-evidence", "evidence"}
		first := k.Start(ensure...)
		left := testkit.ReadPID(t, k.Path("left"))
		k.KillDaemon()
		k.AwaitEvent("a", "process.adopted")
		k.Write("gate", "")
		check.Same(t, "the exit code", first.Wait().Code, 0)
		check.Same(t, "the pid", k.Entry("a").PID, k.AwaitNoted("start", 1))
		check.Same(t, "its runs", k.Read("runs"), "\n\n")
		testkit.IsGone(t, left)
		testkit.IsGone(t, testkit.ReadPID(t, k.Path("left")))
	})
}

func TestAnEnvFileIsReadAtEachStart(t *testing.T) {
	k := testkit.Parallel(t)
	k.Write("app.env", "\ufeffexport A=file\r\nB=\"two words\" # why\r\n")
	check.Mentions(t, k.Expect(3, "ensure", "a", "--env-file", "app.env", "--env", "A=flag", "--", "sh", "-c", `echo "[$A] [$B]"`).Stderr, "[flag] [two words]")
	k.Write("app.env", "B=1\noops\n")
	check.Mentions(t, k.Expect(3, "ensure", "a").Stderr, "app.env", "line 2")
	check.Same(t, "what holdfast stores of it", strings.Contains(k.Read("state/commands/a.json"), "two words"), false)
}

func TestLogsHaveTimes(t *testing.T) {
	k := testkit.Parallel(t)
	say := func(text string) {
		k.Expect(3, "ensure", "a", "--", "echo", text)
	}
	began := time.Now().Add(-time.Second) // files go by a coarser clock
	say("early")
	between := time.Now().Add(20 * time.Millisecond)
	testkit.Eventually(t, "the files' clock has passed", func() bool { return time.Since(between) > 20*time.Millisecond })
	say("late")
	reply := k.Expect(0, "logs", "a", "--since", between.Format(time.RFC3339Nano))
	check.Same(t, "the log", reply.Stdout, "late\n")
	check.Mentions(t, reply.Stderr, "approximate")
	first, _, _ := strings.Cut(k.Expect(0, "logs", "a", "--timestamps", "--json", "--since", "1h").Stdout, "\n")
	line := testkit.Decode[struct {
		Time time.Time
		Line string
	}](t, first)
	if line.Line != "early" || line.Time.Before(began) || line.Time.After(between) {
		t.Errorf("got %+v, want it between %v and %v", line, began, between)
	}
	check.Same(t, "--version", k.Expect(0, "--version").Stdout, "holdfast version "+k.Status().Daemon.Version+"\n")
}

func TestAMisspeltServiceIsNoSuccess(t *testing.T) {
	k := testkit.Parallel(t)
	k.Declare("app", k.Child())
	k.Expect(0, "ensure", "undeclared@1", "--ready", "none", "--", "true")
	for _, verb := range []string{"status", "stop", "restart"} {
		check.Mentions(t, k.Expect(2, verb, "--service", "ap").Stderr, `unknown service "ap"`)
		k.Expect(0, verb, "--service", "app")
	}
	k.Expect(0, "stop", "--service", "undeclared")
}
