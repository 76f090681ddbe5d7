package supervisor

import (
	"context"

	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
)

// child is an ID's process as others can see it, from its claim until its tree is
// seen empty. They never act on it: they leave a request for its monitor, and wait
// for the slot to change. The slot's mutex guards its fields.
type child struct {
	slot *slot
	view
	// attested is an operator's word, until the monitor has heard it.
	attested string
	// wake tells the monitor to look at the requests.
	wake  context.CancelFunc
	probe lastProbe
}

// view is what a child shows at one moment.
type view struct {
	state idstate.State
	// life is the copy that the monitor last published. It has Retained set whenever the state is retained.
	life   record.Life
	detail string
	locked bool
	// attempt is nil once the start has been answered for.
	attempt *attempt
	// signalled is true once holdfast has had a hand in how it ends.
	signalled bool
	// outsider is who was last found listening at its address, if that is not the child.
	outsider *host.Outsider
	service  serviceNow
}

// attempt is the answer that the callers of one start share. The slot's mutex guards it until it is done.
type attempt struct {
	done   bool
	result ipc.Result
	err    error
}

func (a *attempt) await(ctx context.Context, sl *slot) (ipc.Result, error) {
	if err := sl.await(ctx, func() bool { return a.done }); err != nil {
		return ipc.Result{}, err
	}
	return a.result, a.err
}

func (c *child) now() view { return peek(c.slot, func() view { return c.view }) }

// awaitState returns what the child shows once its state is a wanted one.
func (c *child) awaitState(ctx context.Context, wanted func(idstate.State) bool) (now view, err error) {
	err = c.slot.await(ctx, func() bool {
		now = c.view
		return wanted(c.state)
	})
	return now, err
}

// The methods below need the slot's mutex held.

// answer replies to the callers of the attempt, if they still wait.
func (c *child) answer(result ipc.Result, err error) {
	if c.attempt != nil {
		*c.attempt = attempt{true, result, err}
		c.attempt = nil
	}
}

// askToStop is the one way to have a child stopped. From now on no caller is sent to it.
func (c *child) askToStop(cause idstate.Cause) {
	c.state = c.state.Stop(cause)
	c.wake()
}

// stopFor is askToStop for a cause of holdfast's own. It needs a save after it.
func (c *child) stopFor(cause idstate.Cause, why string) {
	c.slot.note("process."+cause.Word(), why)
	c.askToStop(cause)
}

// requires lists what the child was started beside, or else what its service asks for now.
func (v view) requires() []string {
	if len(v.life.Requires) > 0 {
		return v.life.Requires
	}
	return v.service.requires
}

// spawned is false of a start that has no process yet, and may have no claim.
func (v view) spawned() bool { return v.life.Leader().PID != 0 }
