package compat_test

import (
	"os"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

// Each flow is held up at another kind of step, and writes down every task that runs.
var heldUp = map[string]string{
	"callback": `formula "f" {
		task "first" {
			command = "echo first >>callback.ran; echo HOLDFAST_CALLBACK_TOKEN=$HOLDFAST_CALLBACK_TOKEN holdfast flow complete $HOLDFAST_CALLBACK_ID >answer"
			async   = true
		}
		task "last" { command = ["sh", "-c", "echo last $0 >>callback.ran", task.first.result] }
	}`,
	"task": `formula "f" {
		task "first" { command = "echo first >>task.ran; until [ -e gate ]; do sleep 0.02; done; printf 42" }
		task "last" { command = ["sh", "-c", "echo last $0 >>task.ran", task.first.stdout] }
	}`,
	"wait": `probe "count" {
		file   = "count.json"
		schema = { n = number }
	}
	formula "f" {
		task "first" { command = "echo first >>wait.ran" }
		wait "enough" {
			target  = probe.count
			until   = probe.count.n > 0
			timeout = "10min"
		}
		task "last" { command = ["sh", "-c", "echo last $0 >>wait.ran", wait.enough.n] }
	}`,
}

func detach(k *testkit.Kit, name string) string {
	k.T.Helper()
	return strings.TrimSpace(k.Expect(0, "flow", "run", "--detach", "--key", name, name+".hcl").Stdout)
}

func stateOf(k *testkit.Kit, run string) string {
	k.T.Helper()
	return testkit.Decode[struct{ State string }](k.T, k.Expect(0, "flow", "show", run, "--json").Stdout).State
}

func TestUnfinishedRunsGoOn(t *testing.T) {
	eachReleaseAndMode(t, func(t *testing.T, k, old *testkit.Kit) {
		runs := map[string]string{}
		k.Write("count.json", `{"n": 0}`)
		for name, text := range heldUp {
			k.Write(name+".hcl", text)
			runs[name] = detach(old, name)
			testkit.AwaitFile(t, k.Path(name+".ran"))
		}
		testkit.Eventually(t, "the run waits for its callback", func() bool { return stateOf(old, runs["callback"]) == "waiting" })
		upgrade(k, func() {})

		check.Same(t, "the state", stateOf(k, runs["callback"]), "waiting")
		check.Same(t, "the answer's exit code", k.Begin(k.Command("sh", "-c", "echo 42 | sh answer")).Wait().Code, 0)
		k.Write("gate", "")
		k.Write("count.json", `{"n": 42}`)
		for name, run := range runs {
			check.Same(t, "the run of the key "+name, detach(k, name), run)
			k.Expect(0, "flow", "watch", run)
			ran, err := os.ReadFile(k.Path(name + ".ran"))
			check.NoError(t, err)
			check.Same(t, "what ran of "+name, string(ran), "first\nlast 42\n")
		}
	})
}

func TestAFailedRunIsShownAndRetried(t *testing.T) {
	eachRelease(t, func(t *testing.T, k, old *testkit.Kit) {
		k.Write("failing.hcl", `formula "f" {
		task "first" { command = "echo first >>ran; printf 42" }
		task "last" { command = ["sh", "-c", "echo given $0; test -e gate", task.first.stdout] }
	}`)
		run := detach(old, "failing")
		old.Expect(3, "flow", "watch", run)
		upgrade(k, func() {})

		check.Same(t, "the state", stateOf(k, run), "failed")
		check.Mentions(t, k.Expect(0, "flow", "list").Stdout, run)
		check.Mentions(t, k.Expect(0, "flow", "logs", run, "f::last").Stdout, "given 42")
		k.Write("gate", "")
		k.Expect(0, "flow", "retry", run)
		ran, err := os.ReadFile(k.Path("ran"))
		check.NoError(t, err)
		check.Same(t, "what ran", string(ran), "first\n")
	})
}

func TestARetryByTheReleaseIsNotMadeAgain(t *testing.T) {
	eachRelease(t, func(t *testing.T, k, old *testkit.Kit) {
		k.Write("ship.hcl", `formula "f" {
		task "ship" { command = "test -e gate && echo ship >>ran" }
	}`)
		run := detach(old, "ship")
		old.Expect(3, "flow", "watch", run)
		k.Write("gate", "")
		retry := strings.TrimSpace(old.Expect(0, "flow", "retry", run, "--detach").Stdout)
		old.Expect(0, "flow", "watch", retry)
		upgrade(k, func() {})

		check.Mentions(t, k.Expect(0, "flow", "show", run).Stdout, retry)
		check.Mentions(t, k.Expect(0, "flow", "retry", run).Stdout, retry+" completed")
		check.Same(t, "what ran", k.Read("ran"), "ship\n")
	})
}

func TestTheReleaseLeavesAloneWhatItWouldRunWrongly(t *testing.T) {
	eachRelease(t, func(t *testing.T, k, old *testkit.Kit) {
		k.Write("callback.hcl", heldUp["callback"])
		k.Write("queued.hcl", `formula "f" {
		task "t" { command = "echo queued >>callback.ran" }
	}`)
		holder := strings.TrimSpace(k.Expect(0, "flow", "run", "--detach", "--exclusive", "web", "callback.hcl").Stdout)
		queued := strings.TrimSpace(k.Expect(0, "flow", "run", "--detach", "--exclusive", "web", "queued.hcl").Stdout)
		testkit.Eventually(t, "the run waits for its callback", func() bool { return stateOf(k, holder) == "waiting" })
		k.Expect(0, "shutdown")

		old.Expect(0, "daemon", "--detach")
		testkit.Eventually(t, "the release has come to the queued run", func() bool {
			log, _ := os.ReadFile(k.Dir.DaemonLog())
			return strings.Contains(string(log), queued+"/snapshot: a newer holdfast wrote it")
		})
		check.Mentions(t, k.Expect(2, "flow", "run", "--exclusive", "web", "queued.hcl").Stderr, "holdfast shutdown")
		upgrade(k, func() {})

		check.Same(t, "the answer's exit code", k.Begin(k.Command("sh", "-c", "echo 42 | sh answer")).Wait().Code, 0)
		k.Expect(0, "flow", "watch", queued)
		check.Same(t, "what ran", k.Read("callback.ran"), "first\nlast 42\nqueued\n")
	})
}
