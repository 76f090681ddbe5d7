package supervisor

import (
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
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

func TestReadRecords(t *testing.T) {
	starting, ready := &record.Life{Generation: 1}, &record.Life{Generation: 1, WasReady: true}
	stopping, next := &record.Life{Generation: 1, WasReady: true, Stopping: true}, &record.Life{Generation: 2}
	liveIn := func(boot string) *record.Summary { return &record.Summary{LiveIn: &proc.Namespace{Boot: boot}} }
	for name, test := range map[string]struct {
		stored record.Stored
		source source
		life   *record.Life
	}{
		"nothing":                      {record.Stored{}, noLife, nil},
		"a start":                      {record.Stored{Claim: starting}, onRecord, starting},
		"ready, and not yet released":  {record.Stored{Claim: starting, Instance: ready}, onRecord, ready},
		"a stop":                       {record.Stored{Claim: stopping, Instance: ready}, onRecord, stopping},
		"a later generation":           {record.Stored{Claim: next, Instance: ready}, onRecord, next},
		"one of two is damaged":        {record.Stored{Instance: ready, Damage: errDamaged}, onRecord, ready},
		"damage":                       {record.Stored{Damage: errDamaged, EarlierBoot: true}, recordLost, nil},
		"deleted while it lived":       {record.Stored{Summary: liveIn("now")}, recordLost, nil},
		"deleted before the last boot": {record.Stored{Summary: liveIn("then")}, noLife, nil},
		"an earlier boot":              {record.Stored{EarlierBoot: true}, earlierBoot, nil},
		"another host":                 {record.Stored{Instance: ready, OtherHost: "path"}, otherHost, nil},
	} {
		source, life, _ := readRecords(test.stored, "now")
		check.Same(t, name, source, test.source)
		check.Same(t, name+": the life", life, test.life)
	}
}

func TestRecoverLife(t *testing.T) {
	root := proc.Tree{Root: proc.Identity{PID: 2, Start: 1}}
	lost := &ipc.Retention{Reason: recordUnreadable}
	for name, test := range map[string]struct {
		life record.Life
		seen look
		want string
	}{
		"ended":                     {record.Life{Tree: root, WasReady: true}, look{gone: true}, "dormant"},
		"its container has ended":   {record.Life{}, look{elsewhere: true, gone: true}, "dormant"},
		"its container may live":    {record.Life{WasReady: true}, look{elsewhere: true}, "retained other-namespace"},
		"a launcher's empty tree":   {record.Life{Launcher: true}, look{gone: true}, "starting"},
		"starting":                  {record.Life{Tree: root}, look{}, "starting"},
		"spawned, pid unwritten":    {record.Life{}, look{survivor: root.Root}, "starting in doubt"},
		"ready":                     {record.Life{Tree: root, WasReady: true}, look{}, "ready"},
		"unchecked":                 {record.Life{Tree: root, Ready: spec.Ready{Kind: spec.ReadyNone}}, look{}, "running"},
		"stopping":                  {record.Life{Tree: root, WasReady: true, Stopping: true}, look{}, "stopping"},
		"a stop awaits the launch":  {record.Life{Launcher: true, Stopping: true}, look{}, "stopping"},
		"lost and silent":           {record.Life{Tree: root, Retained: lost}, look{}, "retained record-unreadable"},
		"lost, but it still serves": {record.Life{Retained: lost}, look{survivor: root.Root, server: &host.Server{}}, "starting in doubt"},
	} {
		life, state := recoverLife(test.life, test.seen)
		got := string(state.Shown())
		if life.Retained != nil {
			got += " " + life.Retained.Reason
		}
		if life.LeaderExit != nil && life.Leader() == root.Root {
			got += " in doubt"
		}
		check.Same(t, name, got, test.want)
	}
}
