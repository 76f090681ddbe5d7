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
// is an error, and does not keep the others from being pruned. An ephemeral ID
// is pruned only by name, since its owner may not have read its output yet.
func (s *Supervisor) Prune(ids ...string) ([]string, error) {
	all := len(ids) == 0
	if all {
		ids = s.allIDs()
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
			var err error
			if sl.useDisk(func() { err = s.records.Forget(sl.id) }); errors.Is(err, lock.ErrBusy) {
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
