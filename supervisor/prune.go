package supervisor

import (
	"errors"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/lock"
	"github.com/holdfast/holdfast/supervisor/internal/machine"
	"github.com/holdfast/holdfast/supervisor/internal/policy/order"
)

// Prune forgets the given IDs, or all that are dormant: their output, last
// command and counters. It returns those it forgot. Naming an ID that is in use
// is an error, and does not keep the others from being pruned.
//
// Some are pruned only by name: an ephemeral ID, whose owner may not have read
// its output yet, and one that is disabled, or has an idle timeout or its home here, which is meant to be resumed.
func (s *Supervisor) Prune(ids ...string) ([]string, error) {
	return s.PruneSome(ipc.PruneRequest{IDs: ids})
}

// PruneSome is Prune with options.
func (s *Supervisor) PruneSome(request ipc.PruneRequest) ([]string, error) {
	ids, named := request.IDs, len(request.IDs) > 0
	if !named {
		ids = s.table.ids(true)
	}
	pruned := []string{}
	var failures []error
	for _, id := range ids {
		result, err := s.with(id, func(sl *slot) (none ipc.Result, _ error) {
			// No start begins while someone has the turn.
			return none, sl.inTurn(func() error {
				forgotten, err := s.prune(sl, request)
				if forgotten {
					pruned = append(pruned, sl.id)
				}
				return err
			})
		})
		if errors.Is(err, errInUse) || result.Outcome == ipc.OutcomeOccupied {
			if !named {
				continue
			}
			err = refuse.With(ipc.KindConflict, "cannot prune %q: it is in use; `%s` first", id, shell.Holdfast("stop", id))
		}
		failures = append(failures, err)
	}
	return pruned, errors.Join(failures...)
}

var errInUse = errors.New("it is in use")

// prune needs the slot's turn.
func (s *Supervisor) prune(sl *slot, request ipc.PruneRequest) (forgotten bool, _ error) {
	named := len(request.IDs) > 0
	var inUse, listed bool
	var refusal error
	sl.read(func() {
		if sl.bar.Removal != nil && named {
			refusal = beingRemoved(sl.id)
		}
		stopHolds := sl.summary.StoppedIn == s.machine.Here.Name()
		inUse = sl.child != nil || sl.orders.Order() != nil || sl.bar.Removal != nil || !named && (sl.ephemeral || stopHolds || sl.bar.Disabled != nil)
		listed = sl.listed
	})
	switch {
	case refusal != nil:
		return false, refusal
	case inUse:
		return false, errInUse
	case !s.isStale(sl, named, time.Duration(request.OlderThan)):
		return false, nil
	}
	switch spared, err := s.pruneInFleet(sl, request); {
	case err != nil:
		return false, fmt.Errorf("cannot prune %q: %w", sl.id, err)
	case spared:
		return false, nil
	case request.DryRun:
		return listed, nil
	}
	if err := s.forget(sl); errors.Is(err, lock.ErrBusy) {
		return false, errInUse
	} else if err != nil {
		return false, fmt.Errorf("cannot prune %q: %w", sl.id, err)
	}
	return listed, nil
}

// pruneInFleet has a fleet forget a dormant ID, unless this host is its home and the request
// does not clearly mean it. It needs the slot's turn.
func (s *Supervisor) pruneInFleet(sl *slot, request ipc.PruneRequest) (spared bool, _ error) {
	summary := sl.currentSummary()
	if s.fleet == nil || summary.Host == "" && !s.listed(sl.id).Fleet {
		return false, nil
	}
	where, err := s.fleet.Locate(s.workers.ctx, sl.id)
	if errors.Is(err, fleet.ErrNoFleet) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	// If it has been moved here since it last ran here, this host does not know its age.
	arrived := where.Generation > summary.Generation || summary.Host != "" && summary.Host != where.Host
	meant := len(request.IDs) > 0
	if request.OlderThan > 0 {
		meant = !arrived
	}
	if where.Host == s.fleet.HostName() && (arrived || s.listed(sl.id).Local) && !meant {
		return true, nil
	}
	if request.DryRun {
		return false, nil
	}
	return false, s.fleet.Prune(s.workers.ctx, sl.id, where.Memory)
}

// forget is for a dormant ID. It needs the slot's turn.
func (s *Supervisor) forget(sl *slot) error {
	if err := machine.CatchPanic(func() error { return s.machine.Records.Forget(sl.id) }); err != nil {
		return err
	}
	sl.update(func() {
		sl.tell(order.Reset{})
		sl.summary = record.Summary{}
		sl.unsaved.summary = false
		sl.listed = sl.hasRecords()
	})
	return nil
}

// isStale reports whether a dormant ID is one that the request means. An ID of unknown age is not old.
func (s *Supervisor) isStale(sl *slot, named bool, olderThan time.Duration) bool {
	summary := sl.currentSummary()
	if olderThan > 0 {
		return !summary.Ended.IsZero() && time.Since(summary.Ended) > olderThan
	}
	if named {
		return true
	}
	service, _, _ := s.machine.Planner.Service(sl.id, "") // If that cannot be read, the summary alone decides.
	return !summary.Idles && service.IdleTimeout == 0
}
