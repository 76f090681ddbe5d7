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
			// Starts take the same mutex, so none can come between.
			if sl.tenure != nil || sl.order.restart != "" || all && sl.ephemeral {
				return ipc.Result{Outcome: ipc.OutcomeOccupied}, nil
			}
			if err := s.records.Forget(sl.id); errors.Is(err, lock.ErrBusy) {
				return ipc.Result{Outcome: ipc.OutcomeOccupied}, nil
			} else if err != nil {
				return ipc.Result{}, fmt.Errorf("cannot prune %q: %w", sl.id, err)
			}
			if sl.listed {
				pruned = append(pruned, sl.id)
			}
			sl.memory, sl.brakeUntil, sl.listed = record.Memory{}, time.Time{}, false
			sl.announce()
			return ipc.Result{}, nil
		})
		if result.Outcome == ipc.OutcomeOccupied && !all {
			err = refuse(ipc.KindConflict, "cannot prune %q: it is in use; `%s` first", id, shell.Holdfast("stop", id))
		}
		failures = append(failures, err)
	}
	return pruned, errors.Join(failures...)
}
