package main_test

import (
	"strings"
	"testing"
)

// The runtime prints a line for each package that it has initialised.
func TestAWarmEnsureAnswersBeforeTheLibrariesAreInitialised(t *testing.T) {
	k := parallelKit(t)
	ensure := with("ensure a", k.Child()...)
	socket := k.Expect(0, ensure...).Stdout
	k.Env = append(k.Env, "GODEBUG=inittrace=1")
	// On a busy machine it may give way to the ordinary command.
	for range 50 {
		reply := k.Expect(0, ensure...)
		same(t, "what it prints", reply.Stdout, socket)
		if !strings.Contains(reply.Stderr, "init os @") {
			mentions(t, k.Expect(0, with("ensure a", "other")...).Stderr, "a different command")
			return
		}
	}
	t.Error("package os and all that imports it were initialised")
}
