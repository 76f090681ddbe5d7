package flow_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/sys/proc"
)

// pause is shell code that goes on once the test has written the file go.
const pause = "touch up; until [ -e go ]; do sleep 0.01; done"

// oneTask writes a flow whose only task has a script and more keys.
func oneTask(k *testkit.Kit, name, script string, keys ...string) {
	k.Write(name, fmt.Sprintf("formula \"f\" {\ntask \"t\" {\ncommand = %q\n%s\n}\n}\n", script, strings.Join(keys, "\n")))
}

// release lets a paused task go on. With crash, no daemon runs until its command has ended.
func release(k *testkit.Kit, crash bool) {
	testkit.AwaitFile(k.T, k.Path("up"))
	if crash {
		k.KillDaemon()
	}
	k.Write("go", "")
	if crash {
		command := testkit.ReadPID(k.T, k.Path("command"))
		testkit.Eventually(k.T, "the command ends", func() bool { return !proc.Runs(command) })
	}
}

func awaitDetail(k *testkit.Kit, id, text string) {
	k.T.Helper()
	testkit.Eventually(k.T, "the task says "+text, func() bool { return strings.Contains(showRun(k, id).Steps[0].Detail, text) })
}

// leftover is a script that leaves a program behind, and writes its pid to the file pid.
type leftover struct{ program, script string }

func eachLeftover(t *testing.T, test func(t *testing.T, k *testkit.Kit, left leftover, crash bool)) {
	t.Parallel()
	for name, left := range map[string]leftover{
		"with the output": {"sleep", "sleep 600 & echo $! >pid"},
		"ssh-agent":       {"ssh-agent", `eval "$(ssh-agent -s -a agent)" >/dev/null; echo $SSH_AGENT_PID >pid`},
		"gpg": {"gpg-agent", "mkdir -m 700 g; export GNUPGHOME=$PWD/g; echo abc123abc | gpg -q --batch --s2k-count 1024 --passphrase-fd 0 -c flow.hcl; " +
			"gpg-connect-agent 'getinfo pid' /bye | sed -n 's/^D //p' >pid"},
	} {
		for _, crash := range []bool{false, true} {
			t.Run(fmt.Sprint(name, ",crash=", crash), func(t *testing.T) {
				testkit.Need(t, left.program)
				testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) { test(t, k, left, crash) })
			})
		}
	}
}

func TestALeftoverThatHoldsATaskIsNamed(t *testing.T) {
	eachLeftover(t, func(t *testing.T, k *testkit.Kit, left leftover, crash bool) {
		oneTask(k, "flow.hcl", "echo $$ >command; "+pause+"; "+left.script)
		id := detachRun(k, "flow.hcl")
		release(k, crash)
		pid := testkit.ReadPID(t, k.Path("pid"))
		awaitDetail(k, id, fmt.Sprintf("held by pid %d (%s)", pid, left.program))
		k.Kill(pid)
		runFlow(k, 0, "watch", id)
	})
}

func TestLeftoversAreStopped(t *testing.T) {
	eachLeftover(t, func(t *testing.T, k *testkit.Kit, left leftover, crash bool) {
		oneTask(k, "flow.hcl", "echo $$ >command; "+pause+"; "+left.script+"; echo sealed", `leftovers = "stop"`)
		id := detachRun(k, "flow.hcl")
		release(k, crash)
		check.Same(t, "the output", runFlow(k, 0, "watch", id).Steps[0].Stdout, "sealed\n")
		testkit.IsGone(t, testkit.ReadPID(t, k.Path("pid")))
	})
}

func TestAStopOfLeftoversOutlastsTheDaemon(t *testing.T) {
	k := testkit.Parallel(t)
	k.Write("deaf", "#!/bin/sh\ntrap 'touch told' TERM; echo $$ >pid; while :; do sleep 0.05; done\n")
	oneTask(k, "flow.hcl", "./deaf 2>/dev/null & until [ -s pid ]; do sleep 0.01; done; echo sealed", `leftovers = "stop"`)
	id := detachRun(k, "flow.hcl")
	testkit.AwaitFile(t, k.Path("told"))
	k.KillDaemon()
	check.Same(t, "the output", runFlow(k, 0, "watch", id).Steps[0].Stdout, "sealed\n")
	testkit.IsGone(t, testkit.ReadPID(t, k.Path("pid")))
}

func TestStoppingLeftoversExcusesNoOtherStop(t *testing.T) {
	k := testkit.Parallel(t)
	oneTask(k, "flow.hcl", "trap 'touch told' TERM; (trap '' TERM; until [ -e go ]; do sleep 0.01; done) & touch up; until [ -e told ]; do sleep 0.01; done; exit 0",
		`leftovers = "stop"`)
	id := detachRun(k, "flow.hcl")
	testkit.AwaitFile(t, k.Path("up"))
	stop := k.Start("stop", "flow/"+id+"/f::t")
	testkit.AwaitFile(t, k.Path("told"))
	k.Write("go", "")
	stop.Wait()
	wantFailure(t, runFlow(k, 3, "watch", id).Steps[0], ledger.Exited, "told to stop")
}

func TestWhatAFailureLeavesWithNoDaemonIsStopped(t *testing.T) {
	testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) {
		oneTask(k, "flow.hcl", "echo $$ >command; "+pause+"; sleep 600 & echo $! >pid; exit 5")
		id := detachRun(k, "flow.hcl")
		release(k, true)
		wantFailure(t, runFlow(k, 3, "watch", id).Steps[0], ledger.Exited, "the command exited with status 5")
		testkit.IsGone(t, testkit.ReadPID(t, k.Path("pid")))
	})
}

func TestAParentSaysWhatHoldsItsChild(t *testing.T) {
	k := testkit.Parallel(t)
	oneTask(k, "child.hcl", "sleep 600 & echo $! >pid")
	k.Write("flow.hcl", "formula \"p\" {\ntask \"c\" { flow = \"child.hcl\" }\n}")
	id := detachRun(k, "flow.hcl")
	awaitDetail(k, id, fmt.Sprintf("f::t has ended, but it is held by pid %d (sleep)", testkit.ReadPID(t, k.Path("pid"))))
}

// straying fails once, and leaves a process that has shed the tag and the witness.
// That closes its output when the file mute appears.
const straying = "echo x >>ran; [ ! -e pid ] || exit 0; echo $$ >command; prlimit --locks=unlimited ./stray 3>&- & " +
	"until [ -s pid ]; do sleep 0.01; done; " + pause + "; exit 1"

func strayKit(t *testing.T) *testkit.Kit {
	testkit.Need(t, "prlimit")
	k := testkit.Parallel(t).Tracking("process")
	k.Write("stray", "#!/bin/sh\necho $$ >pid; until [ -e mute ]; do sleep 0.05; done; exec >/dev/null 2>&1; touch muted; exec sleep 600\n")
	return k
}

func TestAStrayIsNamedAndHoldsBackEveryRetry(t *testing.T) {
	t.Parallel()
	for _, place := range []string{"flow.hcl", "parent.hcl"} {
		for _, crash := range []bool{false, true} {
			t.Run(fmt.Sprint(place, ",crash=", crash), func(t *testing.T) {
				k := strayKit(t)
				oneTask(k, "flow.hcl", straying, "retries = 1")
				k.Write("parent.hcl", "formula \"p\" {\ntask \"c\" {\nflow = \"flow.hcl\"\nretries = 1\n}\n}")
				id := detachRun(k, place)
				release(k, crash)
				pid := testkit.ReadPID(t, k.Path("pid"))
				name := fmt.Sprintf("pid %d (", pid)
				wantFailure(t, runFlow(k, 3, "watch", id).Steps[0], ledger.Retained, "status 1", name)
				check.Mentions(t, k.Expect(2, "flow", "retry", id).Stderr, "f::t has left", name)

				k.KillDaemon()
				k.Write("mute", "")
				testkit.AwaitFile(t, k.Path("muted"))
				check.Mentions(t, k.Expect(2, "flow", "retry", id, "--redo", showRun(k, id).Steps[0].Name).Stderr, name)
				wantWords(k, "ran", "x")

				k.Kill(pid)
				runFlow(k, 0, "retry", id)
				wantWords(k, "ran", "x x")
			})
		}
	}
}

func TestAFailedCallbackStartsNothingBesideAStray(t *testing.T) {
	k := strayKit(t)
	oneTask(k, "flow.hcl", "holdfast flow complete $HOLDFAST_CALLBACK_ID --fail </dev/null; "+straying, "retries = 1", "async = true")
	id := detachRun(k, "flow.hcl")
	release(k, false)
	wantFailure(t, runFlow(k, 3, "watch", id).Steps[0], ledger.Retained)
	wantWords(k, "ran", "x")
	k.Kill(testkit.ReadPID(t, k.Path("pid")))
}

func TestAStrayThatCannotBeSeenIsNotGone(t *testing.T) {
	testkit.NeedRoot(t)
	k := testkit.Parallel(t).Unprivileged()
	oneTask(k, "flow.hcl", `[ ! -e go ] || exit 0; ln -s "$(readlink /proc/$$/fd/1)" pipe; `+pause+"; exit 1")
	id := detachRun(k, "flow.hcl")
	testkit.AwaitFile(t, k.Path("up"))
	// The test stands for a process that has turned into root, whose descriptors the daemon may not see.
	pipe, err := os.OpenFile(k.Path("pipe"), os.O_WRONLY, 0)
	check.NoError(t, err)
	k.Write("go", "")
	wantFailure(t, runFlow(k, 3, "watch", id).Steps[0], ledger.Retained, "cannot see")
	check.Mentions(t, k.Expect(2, "flow", "retry", id).Stderr, "cannot see")
	check.NoError(t, pipe.Close())
	// A fork of this test has a copy of the descriptor until it execs.
	testkit.Eventually(t, "the retry completes", func() bool { return k.Run("flow", "retry", id).Code == 0 })
}
