// Package idle decides which children nobody uses, and asks for their stops.
//
// A child is in use while an ensure of it is in flight, while it has a connection,
// while a live ID requires it, and while its busy_check says so. A look that
// cannot tell counts as use.
package idle

import (
	"context"
	"sync"
	"time"

	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
)

// Child is all that this package can learn of a child, or ask for it.
type Child interface {
	State() idstate.State
	// LastLook is a look at its connections that misses none which began before the call.
	LastLook() Look
	RunBusyCheck(context.Context) (ipc.Exit, error)
	// StopIf asks for a stop if the child is serving and still returns true. No
	// caller is answered between the two.
	StopIf(cause idstate.Cause, why string, still func() bool) (asked bool)
	// Explain sets what status says of the child, and warns if that is new.
	Explain(detail string)
	Warn(error)
}

// Look is what was seen of a child's connections. With an error, it cannot tell.
type Look struct {
	Connected bool
	Err       error
}

// Meter records the use of one ID. The zero Meter is ready.
type Meter struct {
	mu      sync.Mutex
	reading reading
}

type reading struct {
	// callers counts the ensures in flight.
	callers int
	// lastUsed is the last ensure, or the last look that saw a connection.
	lastUsed time.Time
	// busyAt is when its busy_check last put off a stop.
	busyAt time.Time
	checks checks
}

// checks counts holdfast's own checks of a child, which may connect to it.
type checks struct{ begun, running int }

func (m *Meter) change(do func(*reading)) reading {
	m.mu.Lock()
	defer m.mu.Unlock()
	do(&m.reading)
	return m.reading
}

func (m *Meter) read() reading { return m.change(func(*reading) {}) }

// BeginCall counts an ensure until EndCall. It must come before the caller looks at the ID's state.
func (m *Meter) BeginCall() { m.change(func(r *reading) { r.callers++ }) }

// EndCall also begins the time in which the caller may connect.
func (m *Meter) EndCall() {
	m.change(func(r *reading) {
		r.callers--
		r.lastUsed = time.Now()
	})
}

// Touch counts as a use.
func (m *Meter) Touch() { m.change(func(r *reading) { r.lastUsed = time.Now() }) }

// NewLife forgets the use of the last one.
func (m *Meter) NewLife() {
	m.change(func(r *reading) { r.lastUsed, r.busyAt = time.Time{}, time.Time{} })
}

// LastUsed is zero if the life has not been used.
func (m *Meter) LastUsed() time.Time { return m.read().lastUsed }

// DuringCheck runs a check of holdfast's own, whose connection is no use.
func (m *Meter) DuringCheck(check func()) {
	m.change(func(r *reading) {
		r.checks.begun++
		r.checks.running++
	})
	defer m.change(func(r *reading) { r.checks.running-- })
	check()
}
