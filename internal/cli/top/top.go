// Package top turns readings of the daemon's status into the table of `holdfast top`.
package top

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/holdfast/holdfast/ipc"
)

// Reading is the status of some IDs, with their usage, at one time.
type Reading struct {
	ipc.Status
	At time.Time
}

// Row is one ID. A figure is nil if nothing of the ID runs, or if it is not known.
type Row struct {
	ID    string    `json:"id"`
	State ipc.State `json:"state"`
	// Mark is a word such as "disabled", which status shows beside the state.
	Mark        string `json:"mark,omitempty"`
	PID         int    `json:"pid"`
	MemoryBytes *int64 `json:"memory_bytes"`
	// CPUPercent is its share of one CPU between two readings.
	CPUPercent  *float64 `json:"cpu_percent"`
	Connections *int     `json:"connections"`
	// Restarts counts its starts after the first, whatever their cause.
	Restarts uint64     `json:"restarts"`
	LastUsed *time.Time `json:"last_used"`
	Detail   string     `json:"detail,omitempty"`
}

func (r Row) live() bool { return r.State != ipc.StateDormant && r.State != ipc.StateBackoff }

// Rows describes the IDs of now. The reading before it is for the CPU.
func Rows(before, now Reading, markOf func(ipc.Entry) string) []Row {
	earlier := make(map[string]ipc.Entry, len(before.IDs))
	for _, entry := range before.IDs {
		earlier[entry.ID] = entry
	}
	rows := make([]Row, len(now.IDs))
	for i, entry := range now.IDs {
		row := Row{ID: entry.ID, State: entry.State, Mark: markOf(entry), PID: entry.PID, Restarts: max(entry.Generation, 1) - 1, Detail: entry.Detail}
		if !entry.LastUsed.IsZero() {
			row.LastUsed = &entry.LastUsed
		}
		if entry.Usage != nil {
			row.MemoryBytes = &entry.Usage.MemoryBytes
			row.Connections = entry.Usage.Connections
			row.CPUPercent = cpuPercent(earlier[entry.ID], entry, now.At.Sub(before.At))
		}
		if row.Connections != nil && *row.Connections > 0 {
			row.LastUsed = &now.At
		}
		rows[i] = row
	}
	return rows
}

func cpuPercent(before, now ipc.Entry, elapsed time.Duration) *float64 {
	if before.Usage == nil || before.Generation != now.Generation || before.PID != now.PID || elapsed <= 0 {
		return nil
	}
	// Without a cgroup, a process that leaves the tree can take its time along.
	spent := now.Usage.CPUSeconds - before.Usage.CPUSeconds
	if spent < 0 {
		return nil
	}
	return new(100 * spent / elapsed.Seconds())
}

// Order names the column that rows are sorted by.
type Order string

// The orders. All but ByID have the greatest or the latest first.
const (
	ByCPU         Order = "cpu"
	ByMemory      Order = "memory"
	ByConnections Order = "connections"
	ByRestarts    Order = "restarts"
	ByLastUse     Order = "last-use"
	ByID          Order = "id"
)

// Orders lists the names of all orders.
func Orders() []string {
	return []string{string(ByCPU), string(ByMemory), string(ByConnections), string(ByRestarts), string(ByLastUse), string(ByID)}
}

// Sort puts the rows that lack the figure last, also in reverse, and among equals the live ones first.
func Sort(rows []Row, order Order, reverse bool) {
	slices.SortFunc(rows, func(a, b Row) int {
		aFigure, aKnown := a.figure(order)
		bFigure, bKnown := b.figure(order)
		byColumn := cmp.Compare(bFigure, aFigure)
		if order == ByID {
			byColumn = strings.Compare(a.ID, b.ID)
		}
		if reverse {
			byColumn = -byColumn
		}
		return cmp.Or(trueFirst(aKnown, bKnown), byColumn, trueFirst(a.live(), b.live()), strings.Compare(a.ID, b.ID))
	})
}

func trueFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}

func (r Row) figure(order Order) (figure float64, known bool) {
	switch {
	case order == ByCPU && r.CPUPercent != nil:
		return *r.CPUPercent, true
	case order == ByMemory && r.MemoryBytes != nil:
		return float64(*r.MemoryBytes), true
	case order == ByConnections && r.Connections != nil:
		return float64(*r.Connections), true
	case order == ByLastUse && r.LastUsed != nil:
		return float64(r.LastUsed.UnixMicro()), true
	case order == ByRestarts:
		return float64(r.Restarts), true
	}
	return 0, false
}
