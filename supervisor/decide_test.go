package supervisor

import (
	"testing"
	"time"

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
			earlier = afterHandover(earlier, exit)
		}
		check.Same(t, "the status", describeExit(exitOfLife(earlier, test.leaders[last])), describeExit(test.want))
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
		"a stop awaits the launch":  {record.Life{Launcher: true, Stopping: true}, look{}, "starting"},
		"lost and silent":           {record.Life{Tree: root, Retained: lost}, look{}, "retained record-unreadable"},
		"lost, but it still serves": {record.Life{Retained: lost}, look{survivor: root.Root, server: &host.Server{}}, "starting in doubt"},
	} {
		life, state := recoverLife(test.life, test.seen)
		got := string(state)
		if life.Retained != nil {
			got += " " + life.Retained.Reason
		}
		if life.LeaderExit != nil && life.Leader() == root.Root {
			got += " in doubt"
		}
		check.Same(t, name, got, test.want)
	}
}

func TestOrderIsFulfilled(t *testing.T) {
	for restart, want := range map[string][3]bool{
		spec.RestartNever:     {true, true, true},
		spec.RestartOnFailure: {true, false, false},
		spec.RestartAlways:    {false, false, false},
	} {
		for i, exit := range []ipc.Exit{exit0, killed, unseen} {
			check.Same(t, restart+" after it "+describeExit(exit), orderIsFulfilled(restart, true, exit), want[i])
			check.Same(t, restart+" before it was ready", orderIsFulfilled(restart, false, exit), false)
		}
	}
}

func policyOf(order *record.Order) string {
	if order == nil {
		return "no order"
	}
	return order.Restart
}

var (
	ofService = &record.Order{Restart: "always"}
	ofCaller  = &record.Order{Spec: ipc.Spec{Restart: "always"}, Restart: "always"}
	ofCommand = &record.Order{Spec: ipc.Spec{Command: []string{"x"}}, Restart: "always"}
)

func TestOrderOfEnsure(t *testing.T) {
	service := func(restart string) record.Launch {
		return record.Launch{Spec: ipc.Spec{Restart: restart}, Declared: true}
	}
	command := ipc.Spec{Command: []string{"y"}}
	for name, test := range map[string]struct {
		standing *record.Order
		asked    ipc.Spec
		launch   record.Launch
		want     string
	}{
		"a plain ensure":               {nil, command, record.Launch{Spec: command}, "no order"},
		"a service with a policy":      {nil, ipc.Spec{}, service("on-failure"), "on-failure"},
		"the file has dropped its own": {ofService, ipc.Spec{}, service(""), "never"},
		"a caller's stands":            {ofCaller, ipc.Spec{}, service(""), "always"},
		"a new command keeps it":       {ofCommand, command, record.Launch{Spec: command}, "always"},
		"a caller ends it":             {ofCaller, ipc.Spec{Restart: "never"}, service("never"), "never"},
	} {
		check.Same(t, name, policyOf(orderOfEnsure(test.standing, test.asked, test.launch)), test.want)
	}
}

func TestOrderAfterReload(t *testing.T) {
	for name, test := range map[string]struct {
		standing *record.Order
		now      reloaded
		want     string
	}{
		"changed":                     {ofService, reloaded{declared: true, restart: "on-failure"}, "on-failure"},
		"deleted":                     {ofService, reloaded{declared: true}, "no order"},
		"deleted before it is ready":  {ofService, reloaded{declared: true, starting: true}, "never"},
		"added to a live ID":          {nil, reloaded{declared: true, restart: "always", overrides: &ipc.Spec{}}, "always"},
		"added to a dormant ID":       {nil, reloaded{declared: true, restart: "always"}, "no order"},
		"added against a caller":      {nil, reloaded{declared: true, restart: "always", overrides: &ipc.Spec{Restart: "never"}}, "no order"},
		"changed against a caller":    {ofCaller, reloaded{declared: true, restart: "never"}, "always"},
		"the service is removed":      {ofCaller, reloaded{}, "no order"},
		"a command is not the file's": {ofCommand, reloaded{}, "always"},
	} {
		check.Same(t, name, policyOf(orderAfterReload(test.standing, test.now)), test.want)
	}
}

func TestIdleAndEvictable(t *testing.T) {
	at := time.Now()
	unused := func(d time.Duration) usage {
		return usage{life: record.Life{IdleTimeout: ipc.Duration(time.Minute)}, stoppable: true, lastUsed: at.Add(-d)}
	}
	with := func(u usage, change func(*usage)) usage { change(&u); return u }
	for name, test := range map[string]struct {
		usage usage
		idle  bool
		evict when
	}{
		"just answered":               {unused(time.Millisecond), false, notYet},
		"its caller has had time":     {unused(2 * time.Second), false, atOnce},
		"its answer may be under way": {unused(time.Minute), false, atOnce},
		"long unused":                 {unused(time.Hour), true, atOnce},
		"an ensure is in flight":      {with(unused(time.Hour), func(u *usage) { u.callers = true }), false, notYet},
		"required, or not up":         {with(unused(time.Hour), func(u *usage) { u.stoppable = false }), false, never},
		"busy a moment ago":           {with(unused(time.Hour), func(u *usage) { u.busyAt = at }), true, never},
	} {
		check.Same(t, name+": idle", isIdle(test.usage, at), test.idle)
		check.Same(t, name+": evictable", evictable(test.usage, at), test.evict)
	}
}

func TestOnlyAClearNoIsNotBusy(t *testing.T) {
	for _, exit := range []ipc.Exit{exit0, exit1, killed, unseen, {Code: new(127)}} {
		busy, _ := isBusy(exit)
		check.Same(t, "busy after it "+describeExit(exit), busy, exit != exit1)
	}
}

func TestAnUnhealthyLifeNeverFulfilsOnFailure(t *testing.T) {
	check.Same(t, "fulfilled", orderIsFulfilled(spec.RestartOnFailure, true, ipc.Exit{Code: new(0), Cause: causeUnhealthy}), false)
}
