package main_test

import (
	"strings"
	"testing"
)

// The runtime prints a line for each package that it has initialised.
func TestAPlainEnsureAnswersBeforeTheLibrariesAreInitialised(t *testing.T) {
	k := parallelKit(t)
	ensure := with("ensure a", k.Child()...)
	socket := k.Expect(0, ensure...).Stdout
	k.Env = append(k.Env, "GODEBUG=inittrace=1")
	// On a busy machine it may give way to the ordinary command.
	for range 50 {
		reply := k.Expect(0, ensure...)
		same(t, "what it prints", reply.Stdout, socket)
		if !strings.Contains(reply.Stderr, "init os @") {
			return
		}
	}
	t.Error("package os and all that imports it were initialised")
}

func TestTheOrdinaryCommandCarriesOnWithTheSameRequest(t *testing.T) {
	k := parallelKit(t)
	k.Expect(0, "daemon", "--detach")
	for _, id := range []string{"0", "0.6"} {
		mentions(t, k.Expect(3, with("ensure "+id, "sh", "-c", "sleep $HOLDFAST_ID; echo why; exit 9")...).Stderr, "code 9", "| why")
		same(t, "the generation", k.Entry(id).Generation, 1)
	}
	k.Expect(0, with("ensure a", k.Child()...)...)
	mentions(t, k.Expect(0, with("ensure a", "other")...).Stderr, "a different command")
	mentions(t, k.Expect(2, with("ensure b", "echo", "\xff")...).Stderr, "not valid UTF-8")

	slow := k.Start(with("ensure slow", k.Child("-bind-gate", k.Path("gate"))...)...)
	pid := k.AwaitNoted("start", 2)
	k.KillDaemon()
	k.Write("gate", "")
	same(t, "the pid that serves", servedBy(t, strings.TrimSpace(slow.Wait().Stdout)), pid)
}
