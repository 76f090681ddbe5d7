package supervisor

import (
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
)

var (
	exit0, exit1 = ipc.Exit{Code: new(0)}, ipc.Exit{Code: new(1)}
	killed       = ipc.Exit{Signal: new("KILL")}
	unseen       = ipc.Exit{}
)

func readyBy(kind spec.ReadyKind) record.Life { return record.Life{Ready: spec.Ready{Kind: kind}} }

func TestAfterLeader(t *testing.T) {
	socket, none, notify := readyBy(spec.ReadySocket), readyBy(spec.ReadyNone), readyBy(spec.ReadyNotify)
	for name, test := range map[string]struct {
		life   record.Life
		end    leaderEnd
		probed bool
		want   sequel
	}{
		"it was alone":                       {socket, leaderEnd{exit: killed}, false, lifeEnds},
		"a master is killed":                 {socket, leaderEnd{exit: killed, survivors: true}, false, stopRest},
		"a master fails":                     {none, leaderEnd{exit: exit1, survivors: true}, false, stopRest},
		"it daemonises or is upgraded":       {socket, leaderEnd{exit: exit0, survivors: true}, true, handOver},
		"it leaves only a helper":            {socket, leaderEnd{exit: exit0, survivors: true, deadAddress: true}, true, stopRest},
		"nobody saw, and the socket answers": {socket, leaderEnd{exit: unseen, survivors: true}, true, handOver},
		"nobody saw, with no check":          {none, leaderEnd{exit: unseen, survivors: true}, false, handOver},
		"nobody saw a notifier's end":        {notify, leaderEnd{exit: unseen, survivors: true}, false, stopRest},
		"a notifier daemonises":              {notify, leaderEnd{exit: exit0, survivors: true}, false, handOver},
		"exec leaves a job behind":           {record.Life{Attached: true}, leaderEnd{exit: exit1, survivors: true}, false, handOver},
	} {
		check.Same(t, name, afterLeader(test.life, test.end), test.want)
		check.Same(t, name+": probing", needsProbe(test.life, test.end), test.probed)
	}
}
