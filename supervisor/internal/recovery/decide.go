package recovery

import (
	"errors"

	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
)

// The reasons for which recovery retains a lock.
const (
	RecordUnreadable = "record-unreadable"
	ForeignHost      = "foreign-host"
	OtherNamespace   = "other-namespace"
)

// source says what the records have of an ID's last life.
type source string

const (
	noLife      source = "nothing holds the ID"
	onRecord    source = "a record describes it"
	recordLost  source = "its record is damaged or missing"
	earlierBoot source = "it was before the last boot"
	otherHost   source = "another host holds it"
)

// readRecords returns the life that is on record, or else why none is.
func readRecords(stored record.Stored, boot string) (source, *record.Life, error) {
	claim, instance := stored.Claim, stored.Instance
	switch {
	case stored.OtherHost != "":
		return otherHost, nil, errors.New("another host wrote " + stored.OtherHost)
	// With both records, the daemon died either in a stop, or between seeing
	// the child ready and releasing; then the instance record is the newer.
	case instance != nil && (claim == nil || claim.Generation == instance.Generation && !claim.WasReady):
		return onRecord, instance, nil
	case claim != nil:
		return onRecord, claim, nil
	case stored.Damage != nil:
		return recordLost, nil, stored.Damage
	case stored.EarlierBoot:
		return earlierBoot, nil, nil
	case stored.Summary != nil && stored.Summary.LiveIn != nil && stored.Summary.LiveIn.Boot == boot:
		return recordLost, nil, errors.New("it was never seen to end, but its record is missing")
	}
	return noLife, nil, nil
}

// look is what was seen of a life that an earlier daemon left.
type look struct {
	// elsewhere is true if it is in another pid namespace.
	elsewhere bool
	// gone is true only if its whole tree was seen to be.
	gone     bool
	survivor proc.Identity
	// server is set if its socket was tried, and it serves there.
	server *host.Server
}

// needsAnswer reports whether recoverLife would want to know about the socket.
func needsAnswer(life record.Life) bool {
	return life.Retained != nil && life.Retained.Reason == RecordUnreadable && life.Ready.Kind == spec.ReadySocket && !life.Stopping && !life.Preparing
}

// recoverLife puts a life back into the state that the last daemon had it in.
// That is dormant if it has ended, which is for the reducer to hear.
func recoverLife(life record.Life, seen look) (record.Life, idstate.State) {
	state := idstate.Start()
	if life.Stopping {
		state = state.Stop(idstate.Inherited)
	}
	switch {
	case seen.gone && !life.Launching():
		return life, state.End()
	case seen.elsewhere:
		life.Retained = life.Retention(OtherNamespace, "")
		return life, state.Retain()
	case seen.server != nil:
		life.Retained = nil
	}
	if life.Leader() == (proc.Identity{}) && !life.Launching() {
		// The pid was never written, so the survivor may be what a failed leader has left.
		life.Tree.Root = seen.survivor
		life.LeaderExit = &ipc.Exit{}
	}
	switch unchecked := life.Ready.Kind == spec.ReadyNone; {
	case life.Retained != nil:
		return life, state.Retain()
	case life.WasReady, unchecked && !life.Preparing:
		return life, state.Up(!unchecked)
	}
	return life, state
}
