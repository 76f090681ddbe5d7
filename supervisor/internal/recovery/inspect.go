package recovery

import (
	"cmp"
	"context"

	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/answer"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
	"github.com/holdfast/holdfast/supervisor/internal/machine"
	"github.com/holdfast/holdfast/supervisor/watch"
)

// Inspect is the status of an ID that no monitor has taken over.
func Inspect(ctx context.Context, m *machine.Machine, id string) ipc.Entry {
	f, err := Examine(ctx, m, id)
	entry := answer.WithBar(answer.DormantEntry(id, m.Dir.Lock(id), f.Summary), f.Stored.Bar, "")
	if err != nil {
		entry.State, entry.PID = ipc.StateRetained, f.Life.Leader().PID
		entry.Retained = f.Life.Retention(string(watch.ObserveFailed), err.Error())
		entry.Retained.CannotTell = err.Error()
		return entry
	}
	if f.State.Phase() == idstate.Dormant {
		if f.Ended != 0 {
			entry.LastExit = cmp.Or(f.Life.LeaderExit, &ipc.Exit{})
			entry.Detail = "it ended while no daemon ran"
		}
		if f.Stored.Order != nil && f.Stored.Bar == (record.Bar{}) {
			entry.Detail = "it has an order, which the next daemon will carry out"
		}
		return entry
	}
	entry = m.WithLife(ctx, entry, f.Life, f.State)
	entry.LockHeld = f.Stored.Claimed
	if f.State.Phase() != idstate.Ready {
		return entry
	}
	if _, err := m.Sockets.QuickCheck(f.Life); err != nil {
		return answer.WithFault(entry, err)
	}
	survivor, _, err := m.Processes.Survivor(f.Life.Tree)
	entry.PID = cmp.Or(survivor.PID, entry.PID)
	return answer.WithFault(entry, err)
}
