// Package recovery finds out what an earlier daemon has left of an ID. It changes
// nothing and releases nothing: a monitor goes on from the state that it finds.
package recovery

import (
	"cmp"
	"context"
	"errors"

	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/release"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
	"github.com/holdfast/holdfast/supervisor/internal/machine"
)

// Finding is what the records and a look at the machine say of one ID.
type Finding struct {
	Stored record.Stored
	// Summary is zero if none is stored.
	Summary record.Summary
	Life    record.Life
	State   idstate.State
	// Ended is the observation that the life is over, if it is. The state is then dormant.
	Ended release.Event
	// Server is set if a life whose record is lost was seen to serve.
	Server *host.Server
}

// Foreign is true of a life that no look from here can find.
func (f Finding) Foreign() bool {
	return f.Life.Retained != nil && (f.Life.Retained.Reason == ForeignHost || f.Life.Retained.Reason == OtherNamespace)
}

// Starting is also true of a launcher that is to be stopped, since that stop waits for its socket.
func (f Finding) Starting() bool {
	return f.State.Phase() == idstate.Starting || f.State.Phase() == idstate.Stopping && f.Life.Launching()
}

// NeedsLock is true if a claim is on the disk, and of the states in which an instance record is not enough.
func (f Finding) NeedsLock() bool {
	return f.Stored.Claimed || f.Starting() || f.State.Phase() == idstate.Running || f.State.Phase() == idstate.Retained
}

// Examine changes nothing, so status can use it with no daemon running.
func Examine(ctx context.Context, m *machine.Machine, id string) (f Finding, err error) {
	f.Stored, err = m.Records.Load(id)
	if err != nil {
		return f, err
	}
	if f.Stored.Summary != nil {
		f.Summary = *f.Stored.Summary
	}
	switch source, life, why := readRecords(f.Stored, m.Here.Boot); source {
	case otherHost:
		f.Life = m.Planner.LastLife(id, f.Summary, record.Launch{})
		f.Life.Retained = f.Life.Retention(ForeignHost, why.Error())
		f.State = idstate.Start().Retain()
		return f, nil
	case earlierBoot:
		f.Life = m.Planner.LastLife(id, f.Summary, record.Launch{})
		f.Ended = release.Rebooted
		return f, nil
	case onRecord:
		f.Life = *life
	case recordLost, noLife:
		tree, alive, err := m.Processes.LostTree(id)
		if err != nil || source == noLife && !alive {
			return f, err
		}
		f.Life, err = guessLife(m, id, f.Summary, tree, alive)
		if err != nil {
			return f, err
		}
		why = cmp.Or(why, errors.New("a process of this ID runs, but its record is missing"))
		f.Life.Retained = f.Life.Retention(RecordUnreadable, why.Error())
	}
	seen, err := lookFor(ctx, m, id, &f.Life)
	if err != nil {
		return f, err
	}
	f.Server = seen.server
	f.Life, f.State = recoverLife(f.Life, seen)
	if f.State.Phase() == idstate.Dormant {
		f.Ended = release.Exited
	}
	return f, nil
}

// lookFor also puts the life's tree into this daemon's terms.
func lookFor(ctx context.Context, m *machine.Machine, id string, life *record.Life) (seen look, err error) {
	var visible, alive bool
	life.Tree, visible, err = m.Processes.Locate(id, *life)
	if err != nil {
		return seen, err
	}
	seen.elsewhere = !visible
	if !life.Launching() {
		seen.survivor, alive, err = m.Processes.Survivor(life.Tree)
		if err != nil && !errors.Is(err, proc.ErrOtherNamespace) {
			return seen, err
		}
		seen.gone = err == nil && !alive
	}
	if visible && !seen.gone && needsAnswer(*life) {
		// If this fails the life stays retained, and under watch.
		if server, err := m.Sockets.Connect(ctx, id, *life); err == nil {
			seen.server = &server
		}
	}
	return seen, nil
}

// guessLife rebuilds a lost life. The tree follows from the ID alone, unless a
// launcher ran; if that cannot be ruled out, an empty tree proves nothing.
func guessLife(m *machine.Machine, id string, summary record.Summary, tree proc.Tree, alive bool) (record.Life, error) {
	launch, err := m.Records.Launch(id)
	if record.Unread(err) {
		return record.Life{}, err
	}
	life := m.Planner.LastLife(id, summary, record.Launch{})
	switch {
	case summary.Attached && summary.LiveIn != nil:
		life.Attached = true
		life.Ready = spec.Ready{Kind: spec.ReadyNone}
	case launch != nil && spec.Check(launch.Spec) == nil:
		life = m.Planner.LastLife(id, summary, *launch)
	case launch != nil || err != nil:
		life.Launcher = !alive
	}
	life.OutputFrom = m.Upkeep.OutputEnd(id)
	// A launcher is never in the ID's own tree, so what lives there is its pre_start.
	life.Preparing = life.Launcher && alive && launch != nil && len(launch.PreStart) > 0
	life.Tree = tree
	if launch != nil && !life.Launcher && !life.Attached {
		// No launcher ran, so whoever has the output open is the ID's too.
		life.Tree.Output = m.Names.Tree(id).Output
	}
	if life.Launching() {
		life.Tree = proc.Tree{Namespace: tree.Namespace}
	}
	if summary.LiveIn != nil && summary.LiveIn.Boot == m.Here.Boot {
		life.Tree.Namespace = summary.LiveIn
	}
	return life, nil
}
