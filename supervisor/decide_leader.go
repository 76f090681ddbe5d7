package supervisor

import (
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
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
	return end.survivors && !life.Attached && !failed(end.exit) && kind != spec.ReadyNone && kind != spec.ReadyNotify
}

// afterLeader tells a program that has daemonised, or been upgraded, from one
// that has died and left workers behind. In doubt, nothing is stopped.
func afterLeader(life record.Life, end leaderEnd) sequel {
	switch {
	case !end.survivors:
		return lifeEnds
	case life.Attached:
		return handOver // what a person left in the background is theirs to end
	case failed(end.exit), end.deadAddress:
		return stopRest
	case life.Ready.Kind == spec.ReadyNotify && !exitedZero(end.exit):
		return stopRest // there is nothing to ask, and a helper must not pass for a server
	}
	return handOver
}

// afterHandover is what stays on record of a life's leaders, once another has ended.
func afterHandover(earlier *ipc.Exit, exit ipc.Exit) *ipc.Exit {
	if exit = exitOfLife(earlier, exit); exitedZero(exit) {
		return nil
	}
	return &exit
}

// exitOfLife is the status of a life, from that of its last leader. The first
// failure stands, and no success makes up for a status that nobody saw.
func exitOfLife(earlier *ipc.Exit, last ipc.Exit) ipc.Exit {
	if earlier == nil || !failed(*earlier) && failed(last) {
		return last
	}
	return *earlier
}

// Both are false for a status that nobody saw.

func failed(exit ipc.Exit) bool     { return exit.Signal != nil || exit.Code != nil && *exit.Code != 0 }
func exitedZero(exit ipc.Exit) bool { return exit.Code != nil && *exit.Code == 0 }
