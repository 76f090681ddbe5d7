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
