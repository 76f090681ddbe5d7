package supervisor

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/answer"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
	"github.com/holdfast/holdfast/supervisor/internal/plan"
	"github.com/holdfast/holdfast/supervisor/internal/policy/order"
)

// request asks for an ID to be started.
type request struct {
	plan.Request
	// placesOrder is false of an exec, and of an attempt that carries out an order.
	placesOrder bool
	// restarts is true of the second half of a restart, and replaces if the first has stopped a process.
	restarts, replaces bool
	// ordered is true of an attempt that carries out an order.
	ordered bool
	// overtaken, if set, is asked under the slot's mutex at the last moment. If it says yes, nothing begins.
	overtaken func() bool
}

func newRequest(asked ipc.EnsureRequest) *request {
	return &request{Request: plan.Request{EnsureRequest: asked}, placesOrder: true}
}

var errBraked = errors.New("the crash-loop brake holds")

// plannedStart is what a monitor needs for a start, besides the life.
type plannedStart struct {
	launch record.Launch
	caps   plan.Caps
	// order is the one to place, if any.
	order *order.Order
	// lastPort is the one that the ID had, and portsLost counts those that this attempt has lost to strangers.
	lastPort, portsLost int
	// awaitRequired brings up the IDs that the service requires.
	awaitRequired func(context.Context) error
	// catchUp applies any reload that has come since the plan was made.
	catchUp func()
	// disowns is set in place of all the rest for a monitor that only gives up the ID's data.
	disowns bool
	// move is set for one that only moves the ID to another host.
	move *plannedMove
	// terms are what a fleet is asked for, and grant what it has given.
	terms fleet.Terms
	grant fleet.Grant
	// newHost is true if the summary did not yet have the ID on this host.
	newHost bool
}

// begin starts an attempt if the ID is still dormant. It returns the ID's child, as that was then.
func (s *Supervisor) begin(sl *slot, asked *request) (c *child, now view, err error) {
	err = sl.inTurn(func() error {
		if err := peek(sl, sl.checkBar); err != nil {
			return err
		}
		c, now = sl.current()
		if c != nil {
			return nil
		}
		// It may have been removed while this caller waited.
		if asked.Existing && s.isUnknown(sl) {
			return answer.NeverRan(sl.id)
		}
		if peek(sl, func() bool { return sl.orders.BrakedFor(time.Now()) > 0 }) {
			// The failures of one version say nothing of the next, such as a roll-back.
			if !s.machine.Planner.Changed(sl.id) {
				return errBraked
			}
			sl.update(func() { sl.tell(order.Reset{}) })
		}
		catchUp := s.catchUpLater(sl)
		launch, life, err := s.plan(sl, asked)
		if err != nil {
			return err
		}
		planned := &plannedStart{launch: launch, caps: s.machine.Planner.Caps(sl.id, launch), lastPort: sl.currentSummary().Port, catchUp: catchUp}
		planned.terms = fleet.Terms{Existing: asked.Existing, Anywhere: asked.Anywhere, Restarts: asked.replaces, Ordered: asked.ordered}
		planned.awaitRequired = func(ctx context.Context) error { return s.ensureAll(ctx, sl.id, launch.Requires) }
		// Recovery from a damaged record needs to know whether a launcher ran, so that is always stored.
		life.Ephemeral = asked.Ephemeral && !launch.Launcher
		c, now, err = s.occupy(sl, life, planned, asked)
		return err
	})
	return c, now, err
}

// notBegun answers for an error of begin.
func notBegun(sl *slot, err error) (result ipc.Result, _ error) {
	switch met, isBarred := errors.AsType[barred](err); {
	case isBarred:
		return answer.Barred(sl.id, met.Bar), nil
	case errors.Is(err, errBraked):
		sl.read(func() { result = answer.Braked(sl.id, sl.summary, sl.orders.BrakedFor(time.Now())) })
		return result, nil
	case errors.Is(err, answer.ErrStopped):
		return answer.StartFailed(sl.id, record.Life{}, err), nil
	}
	return result, err
}

// plan decides what a request would run as the ID's next life.
func (s *Supervisor) plan(sl *slot, asked *request) (record.Launch, record.Life, error) {
	known := peek(sl, func() plan.Known { return plan.Known{InFleet: sl.inFleet(), Attached: sl.summary.Attached} })
	launch, err := s.machine.Planner.Launch(sl.id, &asked.Request, known)
	if err != nil {
		return launch, record.Life{}, err
	}
	return launch, s.machine.Planner.Life(sl.id, sl.currentSummary(), launch), nil
}

// occupy sets a monitor to start a life on a dormant ID. It needs the slot's turn.
func (s *Supervisor) occupy(sl *slot, life record.Life, planned *plannedStart, asked *request) (c *child, now view, err error) {
	nonce := rand.Text()
	sl.update(func() {
		switch {
		case asked.overtaken != nil && asked.overtaken():
			err = answer.ErrStopped
		case !s.workers.admit():
			err = errClosing
		default:
			// A claim of an earlier life must not be taken for this one's, and get it stopped.
			reviewClaim(s.fleet, sl)
			if asked.placesOrder {
				planned.order = order.OfEnsure(sl.orders.Order(), orderRequest(asked, planned.launch))
			}
			m := s.newMonitor(sl, life, idstate.Start(), nonce)
			m.planned = planned
			m.child.attempt = &attempt{}
			m.child.service.overrides = planned.launch.Overrides
			c, now = m.child, m.child.view
			m.run(m.queue)
		}
	})
	return c, now, err
}
