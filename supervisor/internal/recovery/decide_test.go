package recovery

import (
	"errors"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

var errDamaged = errors.New("the record is damaged")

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
	lost := &ipc.Retention{Reason: RecordUnreadable}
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
