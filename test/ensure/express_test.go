package ensure_test

import (
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

// The runtime prints a line for each package that it has initialised.
func TestAPlainEnsureAnswersBeforeTheLibrariesAreInitialised(t *testing.T) {
	k := testkit.Parallel(t)
	ensure := testkit.With("ensure a", k.Child()...)
	socket := k.Expect(0, ensure...).Stdout
	k.Env = append(k.Env, "GODEBUG=inittrace=1")
	// On a busy machine it may give way to the ordinary command.
	for range 50 {
		reply := k.Expect(0, ensure...)
		check.Same(t, "what it prints", reply.Stdout, socket)
		if !strings.Contains(reply.Stderr, "init os @") {
			return
		}
	}
	t.Error("package os and all that imports it were initialised")
}

func TestTheOrdinaryCommandCarriesOnWithTheSameRequest(t *testing.T) {
	k := testkit.Parallel(t)
	k.Expect(0, "daemon", "--detach")
	for _, id := range []string{"0", "0.6"} {
		check.Mentions(t, k.Expect(3, testkit.With("ensure "+id, "sh", "-c", "sleep $HOLDFAST_ID; echo why; exit 9")...).Stderr, "code 9", "| why")
		check.Same(t, "the generation", k.Entry(id).Generation, 1)
	}
	k.Expect(0, testkit.With("ensure a", k.Child()...)...)
	check.Mentions(t, k.Expect(0, testkit.With("ensure a", "other")...).Stderr, "a different command")
	check.Mentions(t, k.Expect(2, testkit.With("ensure b", "echo", "\xff")...).Stderr, "not valid UTF-8")

	slow := k.Start(testkit.With("ensure slow", k.Child("-bind-gate", k.Path("gate"))...)...)
	pid := k.AwaitNoted("start", 2)
	k.KillDaemon()
	k.Write("gate", "")
	check.Same(t, "the pid that serves", testkit.ServedBy(t, strings.TrimSpace(slow.Wait().Stdout)), pid)
}
