package supervisor

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/plan"
)

// settle gives the ID what outlasts its lives, which is its directory and its
// user, and completes the command with them. It needs the ID's lock.
func (m *monitor) settle() (err error) {
	id, launch := m.slot.id, m.planned.launch
	if !launch.Settles() && launch.ResumeIfExists == "" {
		return nil
	}
	if grant := m.planned.grant; grant.Local && grant.Memory.Ready && launch.DataDir != "" {
		// Only a warning hangs on this look, and Settle reports whatever makes it fail.
		if exists, err := m.Keys.Exists(launch.DataDir); err == nil && !exists {
			m.warning = fmt.Sprintf("it has run before, but its home has no %s, so it starts with no data", launch.DataDir)
			m.report("warning", m.warning)
		}
	}
	if err := m.Keys.Settle(id, launch); err != nil {
		return err
	}
	if m.life.Resumed, err = m.resumes(); err != nil {
		return err
	}
	if m.command, err = m.Names.Prepare(id, m.life, launch); err != nil {
		return err
	}
	return m.claim.Update(m.life)
}

// resumes reports whether the child is to be told that it resumes.
func (m *monitor) resumes() (bool, error) {
	path := m.planned.launch.ResumeIfExists
	if path == "" {
		return m.life.Resumed, nil
	}
	exists, err := m.Keys.Exists(path)
	if err != nil {
		return false, fmt.Errorf("nothing was started, since resume_if_exists has no answer: %w", err)
	}
	return exists, nil
}

// AsService is for holdfast's own daemon. It says how the service of an ID would be
// run, for the exec that holds that ID, and makes its directory and user if need be.
func (s *Supervisor) AsService(id string) (command proc.Command, _ error) {
	result, err := s.with(id, func(sl *slot) (none ipc.Result, _ error) {
		defer sl.saveOrWarn()
		// A removal needs the turn to begin its deletion, so it cannot come while the directory is made.
		return none, sl.inTurn(func() error {
			_, now := sl.current()
			if !now.life.Attached || !now.state.Serving() {
				return refuse.With(ipc.KindConflict, "no exec holds %q", sl.id)
			}
			launch, life, err := s.plan(sl, &request{})
			if refusal, _ := errors.AsType[*ipc.Error](err); refusal != nil && refusal.Kind == ipc.KindUnknownID {
				return refuse.With(ipc.KindUnknownID, "no service %q is declared, so there is none to run as: check the name, and run `holdfast reload`", plan.ServiceName(sl.id))
			} else if err != nil {
				return err
			}
			command, err = s.asService(sl, launch, life, now.life)
			return err
		})
	})
	if err == nil && result.Outcome != "" {
		err = refuse.With(ipc.KindConflict, "%s", result.Message)
	}
	return command, err
}

// asService needs the slot's turn.
func (s *Supervisor) asService(sl *slot, launch record.Launch, planned, exec record.Life) (proc.Command, error) {
	host := sl.currentSummary().Host
	if exec.Fleet && launch.DataDir != "" && host == "" && s.listed(sl.id).Fleet {
		// The exec may be about to put the ID's first data here, as a restore does.
		if err := s.fleet.Settle(s.workers.ctx, sl.id, exec.Generation); err != nil {
			return proc.Command{}, err
		}
		host = s.fleet.HostName()
	}
	if err := s.machine.Keys.Settle(sl.id, launch); err != nil {
		return proc.Command{}, err
	}
	sl.read(func() {
		sl.remember(func(summary *record.Summary) { summary.DataDir, summary.Host = launch.DataDir, host })
	})
	if host != "" && launch.DataDir != "" {
		summaryErr, _ := sl.write()
		if err := cmp.Or(summaryErr, s.machine.Records.SyncSummary(sl.id)); err != nil {
			return proc.Command{}, err
		}
	}
	life := record.Life{Generation: exec.Generation, Resumed: planned.Resumed, Socket: planned.Socket}
	if launch.Port != "" {
		life = plan.WithPort(life, launch, cmp.Or(planned.Port, sl.currentSummary().Port))
	}
	command, err := s.machine.Names.Prepare(sl.id, life, launch)
	// The environment is enough, so it does not matter if the service's own program is missing.
	if command.Env == nil {
		return command, err
	}
	return command, nil
}
