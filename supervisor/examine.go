package supervisor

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
)

// finding is what the records and a look at the machine say of one ID.
type finding struct {
	record.Stored
	summary record.Summary
	life    record.Life
	state   idstate.State
	// ended is the observation that the life is over, if it is. The state is then dormant.
	ended release.Event
	// server is set if a life whose record is lost was seen to serve.
	server *host.Server
}

// foreign is true of a life that no look from here can find.
func (f finding) foreign() bool {
	return f.life.Retained != nil && (f.life.Retained.Reason == foreignHost || f.life.Retained.Reason == otherNamespace)
}

// starting is also true of a launcher that is to be stopped, since that stop waits for its socket.
func (f finding) starting() bool {
	return f.state.Phase() == idstate.Starting || f.state.Phase() == idstate.Stopping && f.life.Launching()
}

// needsLock is true of the states in which an instance record is not enough.
func (f finding) needsLock() bool {
	return f.starting() || f.state.Phase() == idstate.Running || f.state.Phase() == idstate.Retained
}

// examine changes nothing, so status can use it with no daemon running.
func (m *machine) examine(ctx context.Context, id string) (f finding, err error) {
	f.Stored, err = m.records.Load(id)
	if err != nil {
		return f, err
	}
	if f.Summary != nil {
		f.summary = *f.Summary
	}
	switch source, life, why := readRecords(f.Stored, m.here.Boot); source {
	case otherHost:
		f.life = m.planner.LastLife(id, f.summary, record.Launch{})
		f.life.Retained = retention(f.life, foreignHost, why.Error())
		f.state = idstate.Start().Retain()
		return f, nil
	case earlierBoot:
		f.life = m.planner.LastLife(id, f.summary, record.Launch{})
		f.ended = release.Rebooted
		return f, nil
	case onRecord:
		f.life = *life
	case recordLost, noLife:
		tree, alive, err := m.processes.LostTree(id)
		if err != nil || source == noLife && !alive {
			return f, err
		}
		f.life, err = m.guessLife(id, f.summary, tree, alive)
		if err != nil {
			return f, err
		}
		why = cmp.Or(why, errors.New("a process of this ID runs, but its record is missing"))
		f.life.Retained = retention(f.life, recordUnreadable, why.Error())
	}
	seen, err := m.lookFor(ctx, id, &f.life)
	if err != nil {
		return f, err
	}
	f.server = seen.server
	f.life, f.state = recoverLife(f.life, seen)
	if f.state.Phase() == idstate.Dormant {
		f.ended = release.Exited
	}
	return f, nil
}

// lookFor also puts the life's tree into this daemon's terms.
func (m *machine) lookFor(ctx context.Context, id string, life *record.Life) (seen look, err error) {
	var visible, alive bool
	life.Tree, visible, err = m.processes.Locate(id, *life)
	if err != nil {
		return seen, err
	}
	seen.elsewhere = !visible
	if !life.Launching() {
		seen.survivor, alive, err = m.processes.Survivor(life.Tree)
		if err != nil && !errors.Is(err, proc.ErrOtherNamespace) {
			return seen, err
		}
		seen.gone = err == nil && !alive
	}
	if visible && !seen.gone && needsAnswer(*life) {
		// If this fails the life stays retained, and under watch.
		if server, err := m.sockets.Connect(ctx, id, *life); err == nil {
			seen.server = &server
		}
	}
	return seen, nil
}

// guessLife rebuilds a lost life. The tree follows from the ID alone, unless a
// launcher ran; if that cannot be ruled out, an empty tree proves nothing.
func (m *machine) guessLife(id string, summary record.Summary, tree proc.Tree, alive bool) (record.Life, error) {
	launch, err := m.records.Launch(id)
	if record.Unread(err) {
		return record.Life{}, err
	}
	life := m.planner.LastLife(id, summary, record.Launch{})
	switch {
	case summary.Attached && summary.LiveIn != nil:
		life.Attached = true
		life.Ready = spec.Ready{Kind: spec.ReadyNone}
	case launch != nil && spec.Check(launch.Spec) == nil:
		life = m.planner.LastLife(id, summary, *launch)
	case launch != nil || err != nil:
		life.Launcher = !alive
	}
	life.OutputFrom = m.upkeep.OutputEnd(id)
	// A launcher is never in the ID's own tree, so what lives there is its pre_start.
	life.Preparing = life.Launcher && alive && launch != nil && len(launch.PreStart) > 0
	life.Tree = tree
	if life.Launching() {
		life.Tree = proc.Tree{Namespace: tree.Namespace}
	}
	if summary.LiveIn != nil && summary.LiveIn.Boot == m.here.Boot {
		life.Tree.Namespace = summary.LiveIn
	}
	return life, nil
}
