package supervisor

import (
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/exits"
)

// leaderEnd is what was seen when the leader of a life ended.
type leaderEnd struct {
	exit ipc.Exit
	// survivors is true if any process of the tree is left.
	survivors bool
	// deadAddress is true if they were probed, and were seen not to serve.
	deadAddress bool
}

// sequel is what follows the end of a leader.
type sequel string

const (
	lifeEnds sequel = "the life ends"
	stopRest sequel = "the rest is stopped"
	handOver sequel = "a survivor takes over"
)

// needsProbe reports whether afterLeader would want to know about the address.
func needsProbe(life record.Life, end leaderEnd) bool {
	kind := life.Ready.Kind
	return end.survivors && !life.Attached && !exits.Failed(end.exit) && kind != spec.ReadyNone && kind != spec.ReadyNotify
}

// afterLeader tells a program that has daemonised, or been upgraded, from one
// that has died and left workers behind. In doubt, nothing is stopped.
func afterLeader(life record.Life, end leaderEnd) sequel {
	switch {
	case !end.survivors:
		return lifeEnds
	case life.Attached:
		return handOver // What a person has left in the background is theirs to end.
	case exits.Failed(end.exit), end.deadAddress:
		return stopRest
	case life.Ready.Kind == spec.ReadyNotify && !exits.Zero(end.exit):
		return stopRest // There is no address to probe, and a helper must not pass for a server.
	}
	return handOver
}
