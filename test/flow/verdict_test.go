package flow_test

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/run"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/internal/sys/proc"
)

func TestATimeoutFailsATaskWhoseShellExited0(t *testing.T) {
	testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) {
		k.Write("flow.hcl", `formula "f" {
			task "t" {
				for_each = ["sleep 600 &", "sleep 600 >/dev/null 2>&1 &"]
				command  = ["sh", "-c", each.value]
				timeout  = "300ms"
			}
		}`)
		for _, step := range runFlow(k, 3, "run", "flow.hcl").Steps {
			wantFailure(t, step, ledger.TimedOut)
		}
	})
}

func TestAFailureStopsWhatTheCommandLeft(t *testing.T) {
	testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) {
		k.Write("flow.hcl", `formula "f" {
			task "t" { command = "sleep 600 & echo $! >pid; exit 5" }
		}`)
		wantFailure(t, runFlow(k, 3, "run", "flow.hcl").Steps[0], ledger.Exited, "the command exited with status 5")
		testkit.IsGone(t, testkit.ReadPID(t, k.Path("pid")))
	})
}

func TestAStoppedTaskHasNotSucceeded(t *testing.T) {
	t.Parallel()
	for _, crash := range []bool{false, true} {
		t.Run(fmt.Sprint("crash=", crash), func(t *testing.T) {
			k := testkit.Parallel(t)
			k.Write("flow.hcl", `formula "f" {
				task "dump" { command = "trap 'touch told' TERM; echo $$ >pid; until [ -e go ]; do sleep 0.02; done; exit 0" }
			}`)
			id := detachRun(k, "flow.hcl")
			pid := testkit.ReadPID(t, k.Path("pid"))
			stop := k.Start("stop", "flow/"+id+"/f::dump")
			testkit.AwaitFile(t, k.Path("told"))
			if crash {
				_ = stop.Kill() // or it would start the next daemon
				k.KillDaemon()
			}
			k.Write("go", "")
			testkit.Eventually(t, "the task ends", func() bool { return !proc.Runs(pid) })
			wantStates(t, runFlow(k, 3, "watch", id), "f::dump", "failed")
		})
	}
}

func TestOutputSurvivesDevStdout(t *testing.T) {
	t.Parallel()
	const script = `for n in 1 2; do echo a$n; echo b$n >/dev/stdout; echo c$n >&2; echo d$n >/dev/stderr; ` +
		`touch half; until [ -e go ]; do sleep 0.01; done; done; seq %d`
	// A little is moved by the daemon, and the rest without it.
	for name, test := range map[string]struct {
		lines int
		crash bool
	}{"little": {1, false}, "much": {50_000, false}, "with no daemon": {50_000, true}} {
		t.Run(name, func(t *testing.T) {
			k := testkit.Parallel(t)
			k.Write("flow.hcl", `formula "f" {
				task "a" { command = "`+fmt.Sprintf(script, test.lines)+`; touch done" }
				task "b" {
					command = "cat >got"
					stdin   = task.a.stdout
				}
			}`)
			id := detachRun(k, "flow.hcl")
			if testkit.AwaitFile(t, k.Path("half")); test.crash {
				k.KillDaemon()
			}
			k.Write("go", "")
			testkit.AwaitFile(t, k.Path("done"))
			runFlow(k, 0, "watch", id)
			want := []string{"a1", "b1", "a2", "b2"}
			for n := range test.lines {
				want = append(want, fmt.Sprint(n+1))
			}
			if got := wordsOf(k, "got"); !slices.Equal(got, want) {
				t.Errorf("the next step got %d lines, beginning %.40q; want %d", len(got), strings.Join(got, " "), len(want))
			}
			logs := testkit.Decode[run.Logs](t, k.Expect(0, "flow", "logs", id, "a", "--json").Stdout)
			check.Same(t, "stderr", logs.Stderr, "c1\nd1\nc2\nd2\n")
		})
	}
}

func TestEncodings(t *testing.T) {
	k := testkit.Parallel(t)
	wide := "\xff\xfe"
	for _, r := range `{"street": "Ruë"}` + "\r\n" {
		wide += string([]byte{byte(r), 0})
	}
	for name, content := range map[string]string{"bom": "\ufeff{\"street\": \"Ruë\"}", "wide": wide, "legacy": "{\"street\": \"Ru\xeb\"}", "bad": `{"street": Ruë}`} {
		k.Write("flow/"+name, content)
	}
	k.Write("flow/B.HCL", `
		probe "p" {
			file   = each.key
			schema = { street = string }
		}
		formula "f" {
			for_each = ["bom", "wide", "legacy", "bad"]
			task "a" { command = ["cat", each.key] }
			task "b" { command = ["printf", task.a.result.street] }
			wait "w" {
				target  = probe.p
				until   = probe.p.street == "Ruë"
				timeout = contains(["bom", "wide"], each.key) ? "1min" : "1s"
			}
		}`)
	detail := runFlow(k, 3, "run", "flow")
	for _, good := range []string{"f[bom]::", "f[wide]::"} {
		check.Same(t, "the value in "+good, stepIn(t, detail, good+"b").Stdout, "Ruë")
		check.Same(t, "the result in "+good, string(stepIn(t, detail, good+"a").Result), `{"street":"Ruë"}`)
		wantStates(t, detail, good+"w", "succeeded")
	}
	wantFailure(t, stepIn(t, detail, "f[legacy]::b"), ledger.BadExpression, "0xEB is not UTF-8")
	wantFailure(t, stepIn(t, detail, "f[legacy]::w"), ledger.TimedOut, "0xEB is not UTF-8")
	wantFailure(t, stepIn(t, detail, "f[bad]::b"), ledger.BadExpression, "invalid character 'R'")

	k.Write("ask.hcl", strings.Replace(askFlow(""), "task.ask.result", "task.ask.result.street", 1))
	id := detachRun(k, "ask.hcl")
	awaitSuspension(k, id)
	asked := order{CallbackID: wordsOf(k, "asked")[0], token: wordsOf(k, "asked")[1]}
	check.Mentions(t, complete(k, asked, "\"Ru\xeb\"").Stderr, "0xEB is not UTF-8")
	complete(k, asked, wide)
	runFlow(k, 0, "watch", id)
	wantWords(k, "used", "Ruë")
}

func TestADamagedRunsTasksAreStopped(t *testing.T) {
	k := testkit.Parallel(t)
	k.Write("child.hcl", `formula "c" {
		task "t" { command = "echo $$ >inner; exec sleep 600" }
	}`)
	k.Write("flow.hcl", `formula "f" {
		task "t" { command = "echo $$ >outer; exec sleep 600" }
		task "child" { flow = "child.hcl" }
	}`)
	id := detachRun(k, "flow.hcl")
	outer, inner := testkit.ReadPID(t, k.Path("outer")), testkit.ReadPID(t, k.Path("inner"))
	k.KillDaemon()
	check.NoError(t, os.WriteFile(runDocument(k, id, "snapshot"), []byte("{"), 0o600))
	k.Expect(0, "daemon", "--detach")
	testkit.Eventually(t, "the tasks are gone", func() bool { return !proc.Runs(outer) && !proc.Runs(inner) })
	check.Mentions(t, k.Expect(3, "flow", "watch", id).Stderr, "damaged")
}

func TestAnAttachedRunLeavesAtStopAll(t *testing.T) {
	k := testkit.Parallel(t)
	k.Write("flow.hcl", `formula "f" {
		task "t" { command = "sleep 600" }
	}`)
	screen, err := os.Create(k.Path("screen"))
	check.NoError(t, err)
	defer screen.Close()
	command := k.Command("holdfast", "flow", "run", "flow.hcl")
	command.Stdout = screen
	attached := k.Begin(command)
	testkit.Eventually(t, "it follows the run", func() bool { return slices.Contains(wordsOf(k, "screen"), "running") })
	k.Expect(0, "shutdown", "--stop-all")
	reply := attached.Wait()
	check.Same(t, "its exit", reply.Code, 1)
	check.Mentions(t, reply.Stderr, "the daemon was shut down")
	if _, err := probe.Socket(k.Dir.Control()); !errors.Is(err, probe.ErrNoListener) {
		t.Errorf("a daemon listens again: %v", err)
	}
}

func TestAHugeExpressionFailsOnlyItsStep(t *testing.T) {
	k := testkit.Parallel(t)
	k.Write("flow.hcl", `formula "f" {
		task "hosts" { command = "echo \"[$(seq -s, -f '\"host-%g.example.org\"' 20000)]\"" }
		task "embeds" { command = ["echo", jsonencode([for h in task.hosts.result : "${h} ${task.hosts.stdout}"])] }
		task "joins" { command = [for h in task.hosts.result : join(h, task.hosts.result)] }
		task "argument" { command = ["echo", task.hosts.stdout] }
		task "fits" {
			command = "wc -w"
			stdin   = join(" ", length(task.hosts.result) > 0 ? task.hosts.result : [])
		}
	}`)
	k.Expect(0, "daemon", "--detach")
	daemon := k.Status().Daemon.PID
	detail := runFlow(k, 3, "run", "flow.hcl")
	wantFailure(t, stepIn(t, detail, "f::embeds"), ledger.TooLarge, "budget")
	wantFailure(t, stepIn(t, detail, "f::joins"), ledger.TooLarge, "budget")
	wantFailure(t, stepIn(t, detail, "f::argument"), ledger.TooLarge, "stdin")
	check.Same(t, "the number of hosts", stepIn(t, detail, "f::fits").Stdout, "20000\n")
	testkit.IsAlive(t, daemon)
}

func TestATaskWhoseOutputIsStillHeldIsNotTriedAgain(t *testing.T) {
	k := testkit.Parallel(t)
	k.Write("flow.hcl", `formula "f" {
		task "t" {
			command = "ln -s \"$(readlink /proc/$$/fd/1)\" pipe; touch up; until [ -e held ]; do sleep 0.01; done; exit 1"
			retries = 1
		}
	}`)
	id := detachRun(k, "flow.hcl")
	testkit.AwaitFile(t, k.Path("up"))
	// The test stands for a process that has escaped the supervisor's tracking.
	pipe, err := os.OpenFile(k.Path("pipe"), os.O_WRONLY, 0)
	check.NoError(t, err)
	defer pipe.Close()
	k.Write("held", "")
	step := runFlow(k, 3, "watch", id).Steps[0]
	wantFailure(t, step, ledger.Retained, "status 1", "still holds its output")
	check.Same(t, "the number of attempts", step.Attempts, 1)
}
