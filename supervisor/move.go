package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/answer"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
	"github.com/holdfast/holdfast/supervisor/internal/policy/order"
)

// A move is a life of the ID that runs only its move_command, as a pre_start would be run. So the
// copy has the ID's lock and its claim, and if the daemon dies, holds them until it is seen to end.
// Nothing else is stored: a move that is cut short has changed nothing, and is asked for again.

func nothingToMove(id string) error {
	return refuse.With(ipc.KindUnknownID, "%q has never run in the fleet, or was removed: `holdfast fleet homes` lists this host's", id)
}

// plannedMove is what a monitor needs for a move, and what has come of it.
type plannedMove struct {
	fleet.Move
	withoutData bool
	// keepsOrder is true if this host is to stand by for the ID.
	keepsOrder bool
	// failure is nil once the home has changed.
	failure error
}

var errMoveStopped = errors.New("a stop has ended the move, and its home is as it was")

// Move is for holdfast's own daemon. It drains and stops an ID of a fleet, copies its data if that is
// local, and gives it to another host. Callers wait meanwhile. It is safe to ask again.
func (s *Supervisor) Move(ctx context.Context, asked fleet.MoveRequest) (ipc.Result, error) {
	if s.fleet == nil {
		return ipc.Result{}, fleet.ErrNoFleet
	}
	return s.with(asked.ID, func(sl *slot) (ipc.Result, error) {
		if err := sl.moves.Enter(ctx, 1); err != nil {
			return ipc.Result{}, err
		}
		// A caller that gives up must not leave the ID stopped.
		whole := &attempt{}
		admitted := s.table.background(sl, func() {
			defer sl.moves.Leave()
			result, err := s.move(s.workers.ctx, sl, asked)
			sl.update(func() { *whole = attempt{true, result, err} })
		})
		if !admitted {
			sl.moves.Leave()
			return ipc.Result{}, errClosing
		}
		return whole.await(ctx, sl)
	})
}

func (s *Supervisor) move(ctx context.Context, sl *slot, asked fleet.MoveRequest) (none ipc.Result, _ error) {
	// The command of an earlier daemon's move may still run.
	if err := sl.await(ctx, func() bool { return sl.child == nil || sl.child.life.MovingTo == "" || sl.child.state.Settled() }); err != nil {
		return none, err
	}
	where, err := s.fleet.Locate(ctx, sl.id)
	if err != nil {
		return none, err
	}
	c, now := sl.current()
	goneAlready := where.Host != "" && where.Host != s.fleet.HostName() && !now.state.Serving()
	_, rival := s.lateClaim(sl.id)
	switch away := where.Away; {
	case rival != nil && (rival.Obstacle == fleet.Held || !asked.WithoutData):
		return none, refuse.With(ipc.KindConflict, "%s", answer.Rivalled(sl.id, rival).Message)
	case isThere(where, asked, c != nil):
		return answer.Moved(sl.id, asked.Host), nil
	case away != nil && (away.Obstacle == fleet.Held || !asked.WithoutData):
		return answer.NotHere(sl.id, away), nil
	case !s.listed(sl.id).Fleet && asked.Host == "":
		return s.leave(sl, nil)
	case !s.listed(sl.id).Fleet:
		return none, refuse.With(ipc.KindInvalid, "%q belongs to no service with the scope fleet, so another host would not know how to run it: stop it, and start it there", sl.id)
	case !where.Tracked:
		return none, refuse.With(ipc.KindUnavailable, "the fleet is waiting for a host, so nothing can be moved: `holdfast fleet status` says which")
	case where.Host == "" && (c == nil || asked.Host == s.fleet.HostName()) && !asked.WithoutData:
		return none, nothingToMove(sl.id)
	case goneAlready && asked.Host == "":
		return answer.Moved(sl.id, where.Host), nil
	}
	planned, err := s.planMove(ctx, sl, asked)
	if err != nil {
		return none, err
	}
	return s.leave(sl, planned)
}

// isThere reports whether a move would change nothing, as when it is asked for again.
func isThere(where fleet.Whereabouts, asked fleet.MoveRequest, heldHere bool) bool {
	if !where.Tracked || asked.Host == "" || cmp.Or(where.Holder, where.Host) != asked.Host {
		return false
	}
	if where.Holder != "" {
		return true
	}
	if where.Home != "" {
		// With the operator's word, the name may be meant for another state directory than before.
		return !asked.WithoutData && (where.Away == nil || where.Away.Obstacle != fleet.Replaced) || heldHere && where.Away == nil
	}
	return where.Expected || heldHere
}

// planMove finds all that can be known beforehand to keep a move from working.
func (s *Supervisor) planMove(ctx context.Context, sl *slot, asked fleet.MoveRequest) (*plannedStart, error) {
	begun, err := s.fleet.PlanMove(ctx, sl.id, asked.Host)
	if err != nil {
		return nil, err
	}
	move := &plannedMove{Move: begun, withoutData: asked.WithoutData, failure: errMoveStopped}
	planned := &plannedStart{move: move, terms: fleet.Terms{Purpose: fleet.Tend}, launch: record.Launch{Spec: ipc.Spec{Scope: spec.ScopeFleet}}}
	local := s.listed(sl.id).Local
	if asked.WithoutData {
		planned.terms.Purpose = fleet.Override
	} else if local {
		if planned.launch, err = s.machine.Planner.Move(sl.id, move.To); err != nil {
			return nil, err
		}
		if err := s.machine.Planner.TryOut(sl.id, s.moveLife(sl, planned), planned.launch); err != nil {
			return nil, refuse.With(ipc.KindInvalid, "cannot run move_command, so nothing was stopped: %v", err)
		}
	}
	service, _, _ := s.machine.Planner.Service(sl.id, "") // A service has its autostart even beside an error.
	move.keepsOrder = service.Autostart
	move.Expected = asked.Host != ""
	// One that idles is woken by its next caller.
	if _, now := sl.current(); now.state.Wanted() && !now.life.Attached && now.life.IdleTimeout == 0 {
		move.Start = true
	}
	return planned, nil
}

func (s *Supervisor) moveLife(sl *slot, planned *plannedStart) record.Life {
	life := s.machine.Planner.Life(sl.id, sl.currentSummary(), planned.launch)
	life.MovingTo = planned.move.To
	life.ReadyTimeout = ipc.Duration(100 * 365 * 24 * time.Hour) // A copy takes as long as it takes, and a stop ends it.
	return life
}

// leave stops the ID, and then carries out a planned move. With none, another host is left to take the ID.
func (s *Supervisor) leave(sl *slot, planned *plannedStart) (result ipc.Result, err error) {
	ctx := s.workers.ctx
	stops := peek(sl, func() int { return sl.stops })
	asked := &request{overtaken: func() bool { return sl.stops != stops }}
	sl.read(func() { sl.restarts++ })
	defer sl.update(func() { sl.restarts-- })
	// An order may start the ID again before the move begins.
	for wasLive, ranHere := false, false; ; {
		var stop pendingStop
		var began view
		err = sl.inTurn(func() (err error) {
			sl.update(func() {
				switch {
				case sl.bar.Removal != nil:
					result = answer.Barred(sl.id, sl.bar)
				case sl.child != nil && sl.child.life.Attached:
					result = answer.Held(sl.id, sl.child.life)
				default:
					wasLive = wasLive || sl.child != nil && sl.child.state.Wanted()
					ranHere = ranHere || sl.child != nil && sl.child.spawned()
					stop = sl.stopForCaller(idstate.Restart)
				}
			})
			if result.Outcome == "" && stop.child == nil && planned != nil {
				_, began, err = s.occupy(sl, s.moveLife(sl, planned), planned, asked)
			}
			return err
		})
		if err != nil || result.Outcome != "" {
			return result, err
		}
		if began.attempt != nil {
			result, err = began.attempt.await(ctx, sl)
			if result.Outcome != ipc.OutcomeMoved && wasLive {
				s.startAfterFailedMove(sl, planned.move, &request{restarts: true, replaces: ranHere, overtaken: asked.overtaken})
			}
			return result, err
		}
		if stopped, err := s.awaitStop(ctx, sl, stop); err != nil || stopped.Outcome != ipc.OutcomeStopped || planned == nil {
			return stopped, err
		}
	}
}

// startAfterFailedMove brings back an ID that neither an order nor a caller would.
func (s *Supervisor) startAfterFailedMove(sl *slot, move *plannedMove, asked *request) {
	if move.Start && peek(sl, func() bool { return sl.orders.Order() == nil }) {
		_, _, err := s.begin(sl, asked)
		if !errors.Is(err, answer.ErrStopped) && !errors.Is(err, errClosing) {
			s.machine.Warn(sl.id, err)
		}
	}
}

// move is the first step of a monitor that moves its ID, once that is claimed.
func (m *monitor) move(ctx context.Context) step {
	id, move := m.slot.id, m.planned.move
	if m.planned.grant.Memory.Host == "" && !move.withoutData {
		move.failure = nothingToMove(id) // It may have been removed since the move was planned.
		return m.endMove()
	}
	if len(m.planned.launch.PreStart) == 0 {
		move.failure = m.rehome(ctx)
		return m.endMove()
	}
	if _, err := m.prepare(ctx); err != nil {
		move.failure = err
		return m.endMove()
	}
	if move.failure = m.holdForMove(ctx); move.failure != nil {
		return m.decline(ipc.Result{}, m.moveError())
	}
	if move.failure = m.spawn(); move.failure != nil {
		return m.spawnFailed(move.failure)
	}
	if move.failure = m.awaitPreStart(ctx); move.failure == nil {
		move.failure = m.rehome(m.workers.ctx)
	} else if ctx.Err() != nil {
		move.failure = errMoveStopped
	} else {
		move.failure = fmt.Errorf("%w; `%s` has its output", move.failure, shell.Holdfast("logs", id))
	}
	return m.abandonPreStart(nil)
}

// holdForMove takes the lock, and makes sure that nothing else may be writing the data.
func (m *monitor) holdForMove(ctx context.Context) error {
	if err := m.acquire(); err != nil {
		return err
	}
	switch outsider, err := m.Sockets.ClearAddress(ctx, m.slot.id, m.life); {
	case err != nil:
		return fmt.Errorf("cannot tell whether something serves its socket: %w", err)
	case outsider != nil:
		return outsider
	}
	m.update(func(*child) {
		m.slot.remember(func(summary *record.Summary) {
			summary.Generation, summary.Host = m.life.Generation, m.planned.grant.Memory.Host
			summary.LiveIn = m.Here
		})
	})
	err, _ := m.slot.save()
	return err
}

// rehome is the one moment at which a move takes effect.
func (m *monitor) rehome(ctx context.Context) error {
	move := m.planned.move
	if m.planned.grant.Local && !move.withoutData && !m.life.Preparing {
		return errors.New("its storage has just become local: try again")
	}
	move.Generation = m.life.Generation
	if standing := peek(m.slot, func() *order.Order { return m.slot.orders.Order() }); standing != nil {
		move.Start = true
		if standing.OfService() {
			move.Restart = standing.Spec.Restart
		}
	}
	move.Expected = !m.planned.grant.Local && (move.Expected || move.Start)
	if err := m.fleet.Rehome(ctx, m.slot.id, move.Move); err != nil {
		return fmt.Errorf("%w; `%s` says which host has it now", err, shell.Holdfast("status", m.slot.id))
	}
	m.update(func(*child) {
		m.slot.remember(func(summary *record.Summary) { summary.Generation, summary.Host = move.Generation, move.To })
		m.slot.note("fleet.moved", "to host "+move.To)
		if !move.keepsOrder {
			m.slot.tell(order.Withdrawn{})
		}
	})
	m.slot.saveOrWarn()
	m.Warn(m.slot.id, m.Records.SyncSummary(m.slot.id))
	return nil
}

func (m *monitor) moveError() error {
	if m.planned == nil {
		return fmt.Errorf("the daemon that was moving %q to host %q has died", m.slot.id, m.life.MovingTo)
	}
	if failure := m.planned.move.failure; failure != nil {
		return fmt.Errorf("cannot move %q to host %q: %w", m.slot.id, m.life.MovingTo, failure)
	}
	return nil
}

// endMove answers for a move whose command, if it had one, has ended.
func (m *monitor) endMove() step {
	if err := m.moveError(); err != nil {
		m.report("warning", err.Error())
		return m.end(ipc.Result{}, err)
	}
	result := answer.Moved(m.slot.id, m.life.MovingTo)
	if dir := m.planned.launch.DataDir; dir != "" {
		result.Message += "; the old copy of its data stays in " + dir
	}
	if m.planned.grant.Memory.Host == "" {
		result.Warning = fmt.Sprintf("the fleet did not know of %q, which now exists; `%s` on that host undoes that", m.slot.id, shell.Holdfast("remove", m.slot.id))
	}
	return m.end(result, nil)
}
