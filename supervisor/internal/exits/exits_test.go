package exits

import (
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/ipc"
)

var (
	exit0, exit1 = ipc.Exit{Code: new(0)}, ipc.Exit{Code: new(1)}
	killed       = ipc.Exit{Signal: new("KILL")}
	unseen       = ipc.Exit{}
)

func TestExitOfLife(t *testing.T) {
	for _, test := range []struct {
		leaders []ipc.Exit
		want    ipc.Exit
	}{
		{[]ipc.Exit{exit0}, exit0},
		{[]ipc.Exit{exit0, exit0, exit0}, exit0},
		{[]ipc.Exit{exit0, killed}, killed},
		{[]ipc.Exit{exit0, unseen}, unseen},
		{[]ipc.Exit{unseen, exit0, exit0}, unseen},
		{[]ipc.Exit{unseen, exit1}, exit1},
		{[]ipc.Exit{killed, exit1, exit0}, killed},
	} {
		var earlier *ipc.Exit
		last := len(test.leaders) - 1
		for _, exit := range test.leaders[:last] {
			earlier = AfterHandover(earlier, exit)
		}
		check.Same(t, "the status", Describe(OfLife(earlier, test.leaders[last])), Describe(test.want))
	}
}

func TestOnlyASeenZeroForNoFailureSucceeds(t *testing.T) {
	for _, exit := range []ipc.Exit{exit1, killed, unseen, {Code: new(0), Cause: "unhealthy"}, {Code: new(0), Cause: "oom"}} {
		check.Same(t, "success after it "+Describe(exit), Succeeded(exit), false)
	}
	for _, exit := range []ipc.Exit{exit0, {Code: new(0), Cause: "idle"}} {
		check.Same(t, "success after it "+Describe(exit), Succeeded(exit), true)
	}
}
