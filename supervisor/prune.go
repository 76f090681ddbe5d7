package supervisor

import (
	"errors"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/lock"
)

// Prune forgets the given IDs, or all that are dormant: their output, last
// command and counters. It returns those it forgot. Naming an ID that is in use
// is an error, and does not keep the others from being pruned.
//
// Some are pruned only by name: an ephemeral ID, whose owner may not have read
// its output yet, and one with an idle timeout, which is meant to be resumed.
func (s *Supervisor) Prune(ids ...string) ([]string, error) {
	return s.PruneSome(ipc.PruneRequest{IDs: ids})
}

// PruneSome is Prune with options.
func (s *Supervisor) PruneSome(request ipc.PruneRequest) ([]string, error) {
	ids, all := request.IDs, len(request.IDs) == 0
	if all {
		ids = s.knownIDs(true)
	}
	pruned := []string{}
	var failures []error
	for _, id := range ids {
		result, err := s.with(id, func(sl *slot) (ipc.Result, error) {
			// No start begins while someone has the turn at the disk.
			sl.awaitDisk()
			stopHolds := sl.summary.StoppedIn == s.here.Name()
			if sl.child != nil || sl.order.Order != nil || all && (sl.ephemeral || stopHolds) {
				return ipc.Result{Outcome: ipc.OutcomeOccupied}, nil
			}
			if !s.isStale(sl, all, time.Duration(request.OlderThan)) {
				return ipc.Result{}, nil
			}
			if request.DryRun {
				if sl.listed {
					pruned = append(pruned, sl.id)
				}
				return ipc.Result{}, nil
			}
			var err error
			if sl.useDisk(func() { err = catchPanic(func() error { return s.records.Forget(sl.id) }) }); errors.Is(err, lock.ErrBusy) {
				return ipc.Result{Outcome: ipc.OutcomeOccupied}, nil
			} else if err != nil {
				return ipc.Result{}, fmt.Errorf("cannot prune %q: %w", sl.id, err)
			}
			if sl.listed {
				pruned = append(pruned, sl.id)
			}
			sl.summary, sl.brakeUntil, sl.unsaved.summary = record.Summary{}, time.Time{}, false
			sl.listed = sl.unsaved.order
			return ipc.Result{}, nil
		})
		if result.Outcome == ipc.OutcomeOccupied && !all {
			err = refuse(ipc.KindConflict, "cannot prune %q: it is in use; `%s` first", id, shell.Holdfast("stop", id))
		}
		failures = append(failures, err)
	}
	return pruned, errors.Join(failures...)
}

// isStale needs sl.mu held. An ID of unknown age is not old.
func (s *Supervisor) isStale(sl *slot, unnamed bool, olderThan time.Duration) bool {
	if olderThan > 0 {
		return !sl.summary.Ended.IsZero() && time.Since(sl.summary.Ended) > olderThan
	}
	if !unnamed {
		return true
	}
	service, _, _ := s.service(sl.id, "")
	return !sl.summary.Idles && service.IdleTimeout == 0
}
