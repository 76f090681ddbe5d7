package supervisor

import (
	"context"
	"time"

	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
)

// child is what callers can see of an ID's process, from its claim until its
// tree is seen empty. They never act on it: they leave a request for its monitor,
// and wait for the slot to change. Everything here needs the slot's mutex held.
type child struct {
	slot *slot

	// What the monitor has published.
	life    record.Life
	state   ipc.State // retained only while life.Retained is set
	detail  string
	locked  bool
	attempt *attempt
	// recovering is true until a life that an earlier daemon left has been
	// adopted, or released. No request sees it meanwhile.
	recovering bool
	// signalled is true once we have had a hand in how it ends.
	signalled bool
	// stopCommand, if it has been run, is closed once that has ended.
	stopCommand chan struct{}

	// Requests for the monitor, and the way to wake it.
	stopAsked bool
	// stopCause is set if it was holdfast itself that asked.
	stopCause string
	// restarting says that the stop is the first half of a restart.
	restarting bool
	attested   string
	wake       context.CancelFunc

	service serviceNow
	probe   lastProbe
	// lastUsed is its last ensure, or the last look that saw a connection.
	lastUsed, busyAt time.Time
	checks           checks
}

// attempt is the answer that the callers of one start share.
type attempt struct {
	done   bool
	result ipc.Result
	err    error
}

// answer replies to the callers of the attempt, if they still wait.
func (c *child) answer(result ipc.Result, err error) {
	if c.attempt != nil {
		*c.attempt = attempt{true, result, err}
		c.attempt = nil
	}
}

func (c *child) over() bool { return c.slot.child != c }

// wanted is true until someone asks for a stop.
func (c *child) wanted() bool { return !c.over() && !c.stopAsked && !c.life.Stopping }

// serving is true while it is up and wanted.
func (c *child) serving() bool {
	return c.wanted() && (c.state == ipc.StateReady || c.state == ipc.StateRunning)
}

// settled is true once a stop has run its course.
func (c *child) settled() bool { return c.over() || c.state == ipc.StateRetained && !c.stopAsked }

func (c *child) askToStop() {
	c.stopAsked = true
	c.wake()
	c.slot.announce()
}

// stopFor is askToStop for a cause of holdfast's own. It needs a save after it.
func (c *child) stopFor(cause, why string) {
	c.stopCause = cause
	c.slot.note("process."+cause, why)
	c.askToStop()
}

// stoppedAtWill is true if its end is no failure, whatever its status.
func (c *child) stoppedAtWill() bool { return c.stopAsked && !isFailure(c.stopCause) }
