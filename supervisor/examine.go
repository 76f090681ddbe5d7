package supervisor

import (
	"cmp"
	"errors"

	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
)

// finding is what the records and a look at the machine say of one ID.
type finding struct {
	record.Stored
	summary record.Summary
	life    record.Life
	state   ipc.State
	// ended is the observation that the life is over, if it is.
	ended release.Event
	// server is set if a life whose record is lost was seen to serve.
	server *host.Server
}

// foreign is true of a life that no look from here can find.
func (f finding) foreign() bool {
	return f.life.Retained != nil && (f.life.Retained.Reason == foreignHost || f.life.Retained.Reason == otherNamespace)
}

// examine changes nothing, so status can use it with no daemon running.
func (s *Supervisor) examine(id string) (f finding, err error) {
	if f.Stored, err = s.records.Load(id); err != nil {
		return f, err
	}
	if f.state = ipc.StateDormant; f.Summary != nil {
		f.summary = *f.Summary
	}
	switch source, life, why := readRecords(f.Stored, s.here.Boot); source {
	case otherHost:
		f.life, f.state = s.lastLife(id, f.summary, record.Launch{}), ipc.StateRetained
		f.life.Retained = retention(f.life, foreignHost, why.Error())
		return f, nil
	case earlierBoot:
		f.life, f.ended = s.lastLife(id, f.summary, record.Launch{}), release.Rebooted
		return f, nil
	case onRecord:
		f.life = *life
	case recordLost, noLife:
		tree, alive, err := s.processes.LostTree(id)
		if err != nil || source == noLife && !alive {
			return f, err
		}
		if f.life, err = s.guessLife(id, f.summary, tree, alive); err != nil {
			return f, err
		}
		why = cmp.Or(why, errors.New("a process of this ID runs, but its record is missing"))
		f.life.Retained = retention(f.life, recordUnreadable, why.Error())
	}
	seen, err := s.lookFor(id, &f.life)
	if err != nil {
		return f, err
	}
	f.server = seen.server
	if f.life, f.state = recoverLife(f.life, seen); f.state == ipc.StateDormant {
		f.ended = release.Exited
	}
	return f, nil
}

// lookFor also puts the life's tree into this daemon's terms.
func (s *Supervisor) lookFor(id string, life *record.Life) (seen look, err error) {
	var visible, alive bool
	if life.Tree, visible, err = s.processes.Locate(id, *life); err != nil {
		return seen, err
	}
	if seen.elsewhere = !visible; !life.Launching() {
		if seen.survivor, alive, err = s.processes.Survivor(life.Tree); err != nil && !errors.Is(err, proc.ErrOtherNamespace) {
			return seen, err
		}
		seen.gone = err == nil && !alive
	}
	if visible && !seen.gone && needsAnswer(*life) {
		// If this fails it stays retained, and under watch.
		if server, err := s.sockets.Connect(s.ctx, id, *life); err == nil {
			seen.server = &server
		}
	}
	return seen, nil
}

// lastLife stands in for a record that says nothing of this boot.
func (s *Supervisor) lastLife(id string, summary record.Summary, launch record.Launch) record.Life {
	launch.Socket = cmp.Or(launch.Socket, summary.Socket)
	life := s.newLife(id, summary, launch)
	if life.AutoPort {
		life = withPort(life, launch, summary.Port)
	}
	life.Generation, life.Resumed = summary.Generation, summary.Resumed
	if len(launch.Command) == 0 {
		life.CommandHash = ""
	}
	return life
}

// guessLife rebuilds a lost life. The tree follows from the ID alone, unless a
// launcher ran; if that cannot be ruled out, an empty tree proves nothing.
func (s *Supervisor) guessLife(id string, summary record.Summary, tree proc.Tree, alive bool) (record.Life, error) {
	launch, err := s.records.Launch(id)
	if record.Unread(err) {
		return record.Life{}, err
	}
	life := s.lastLife(id, summary, record.Launch{})
	switch {
	case summary.Attached && summary.LiveIn != nil:
		life.Attached, life.Ready = true, spec.Ready{Kind: spec.ReadyNone}
	case launch != nil && spec.Check(launch.Spec) == nil:
		life = s.lastLife(id, summary, *launch)
	case launch != nil || err != nil:
		life.Launcher = !alive
	}
	// A launcher is never in the ID's own tree, so what lives there is its pre_start.
	if life.Tree, life.Preparing = tree, life.Launcher && alive && launch != nil && len(launch.PreStart) > 0; life.Launching() {
		life.Tree = proc.Tree{Namespace: tree.Namespace}
	}
	if summary.LiveIn != nil && summary.LiveIn.Boot == s.here.Boot {
		life.Tree.Namespace = summary.LiveIn
	}
	return life, nil
}
