package supervisor

import (
	"context"
	"errors"
	"time"

	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
	"github.com/holdfast/holdfast/supervisor/internal/machine"
	"github.com/holdfast/holdfast/supervisor/internal/plan"
	"github.com/holdfast/holdfast/supervisor/internal/policy/health"
	"github.com/holdfast/holdfast/supervisor/internal/policy/idle"
	"github.com/holdfast/holdfast/supervisor/internal/policy/order"
	"github.com/holdfast/holdfast/supervisor/internal/policy/ports"
	"github.com/holdfast/holdfast/supervisor/internal/policy/seats"
)

// policies decide when a child is stopped unasked, and where and when it may
// start. They see a child only as a ward, so the most that they can do is to ask
// for an ordinary stop. Their mutexes may be taken under a slot's.
type policies struct {
	machine *machine.Machine
	idle    *idle.Watch
	seats   *seats.Seats
	ports   *ports.Table
	// firstSweep is closed once every ID that has a record has been tried.
	firstSweep chan struct{}
}

func newPolicies(m *machine.Machine, workers *workers) *policies {
	p := &policies{machine: m, ports: ports.New(m.Names, string(m.Dir)), firstSweep: make(chan struct{})}
	p.idle = idle.New(idle.Config{Look: p.lookAtConnections, Go: workers.start, AwaitSweep: p.awaitSweep})
	p.seats = seats.New(seats.Config{Evict: p.idle.Evict, Shed: m.Gateways.Shed, AwaitSweep: p.awaitSweep})
	return p
}

func (p *policies) awaitSweep(ctx context.Context) error {
	select {
	case <-p.firstSweep:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// welcome tells of a new child, and returns the seat that it has yet to take. It needs the slot's mutex held.
func (p *policies) welcome(c *child) *seats.Seat {
	id := c.slot.id
	c.slot.meter.NewLife()
	p.idle.Require(id, c.life.Requires)
	return p.seats.For(seats.Occupant{Service: plan.ServiceName(id), ID: id, Child: ward{c, p.machine}, Idles: c.life.IdleTimeout > 0})
}

// dismiss gives up all that a child has, once nothing of it runs. It needs the slot's mutex held.
func (p *policies) dismiss(c *child, seat *seats.Seat) {
	p.idle.Require(c.slot.id, nil)
	p.ports.Release(c.slot.id)
	seat.Leave()
}

// guard runs whatever may stop a child that is up, until end is called.
func (p *policies) guard(ctx context.Context, c *child, life record.Life) (end func()) {
	id, w := c.slot.id, ward{c, p.machine}
	if life.IdleTimeout > 0 {
		p.idle.Add(idle.Terms{ID: id, Child: w, Meter: &c.slot.meter, Timeout: time.Duration(life.IdleTimeout), HasBusyCheck: life.BusyCheck != ""})
	}
	// A child that can send notifications may also turn its watchdog on, or trigger it.
	terms := health.Terms{Watchdog: life.Watchdog > 0 || life.Notify != ""}
	if life.Health != nil {
		terms.Interval, terms.Failures = time.Duration(life.Health.Interval), life.Health.Failures
	}
	endHealth := health.Guard(ctx, &checkedWard{ward: w}, terms)
	return func() {
		p.idle.Remove(id)
		endHealth()
	}
}

// takePort gives a life the port that it names, or else chooses one.
func (p *policies) takePort(ctx context.Context, id string, life record.Life, last int) (int, error) {
	if err := p.awaitSweep(ctx); err != nil {
		return 0, err
	}
	if life.AutoPort {
		return p.ports.Choose(id, last)
	}
	if holder := p.ports.Take(id, life.Port); holder != "" {
		return 0, &host.Outsider{Address: life.Address(), Owner: holder}
	}
	return life.Port, nil
}

func (p *policies) lookAtConnections(children []idle.Child) []idle.Look {
	lives, looks := make([]record.Life, len(children)), make([]idle.Look, len(children))
	for i, c := range children {
		lives[i] = c.(ward).life() // The Watch has only what guard has given it.
	}
	for i, use := range p.machine.Sockets.Connections(lives) {
		looks[i] = idle.Look{Connected: use.Connected, Err: use.Err}
	}
	return looks
}

// ward is a child as the policies see it. Their interfaces describe its methods.
type ward struct {
	child   *child
	machine *machine.Machine
}

func (w ward) id() string        { return w.child.slot.id }
func (w ward) life() record.Life { return w.child.now().life }

func (w ward) State() idstate.State {
	return peek(w.child.slot, func() idstate.State { return w.child.state })
}

func (w ward) AwaitSettled(ctx context.Context) error {
	_, err := w.child.awaitState(ctx, idstate.State.Settled)
	return err
}

func (w ward) StopIf(cause idstate.Cause, why string, still func() bool) (asked bool) {
	c, sl := w.child, w.child.slot
	sl.update(func() {
		asked = c.state.Serving() && still()
		if !asked {
			return
		}
		// After a failure the order replaces the child. After any other cause nothing
		// may restart it, and the next ensure places the order again.
		if !idstate.IsFailure(cause.Word()) {
			sl.tell(order.Withdrawn{})
		}
		c.stopFor(cause, why)
		sl.table.hold(sl) // The monitor may end, and leave the slot, before the save.
	})
	if asked {
		sl.saveOrWarn()
		sl.table.leave(sl)
	}
	return asked
}

func (w ward) Explain(detail string) {
	c := w.child
	isNews := func() bool { return c.state.Serving() && c.detail != detail }
	// This is called after each look, so it wakes nobody unless there is news.
	if !peek(c.slot, isNews) {
		return
	}
	c.slot.update(func() {
		if isNews() {
			c.detail = detail
		}
	})
	if detail != "" {
		w.Warn(errors.New(detail))
	}
}

func (w ward) Report(eventType, detail string) {
	w.machine.EmitAbout(w.id(), w.life(), ipc.Event{Type: eventType, Detail: detail})
}

func (w ward) Warn(err error) {
	w.machine.Emit(ipc.Event{Type: "warning", ID: w.id(), Generation: w.life().Generation, Detail: err.Error()})
}

func (w ward) LastLook() idle.Look {
	use := w.machine.Sockets.LastLook(w.life())
	return idle.Look{Connected: use.Connected, Err: use.Err}
}

func (w ward) RunBusyCheck(ctx context.Context) (ipc.Exit, error) {
	life := w.life()
	return w.machine.Processes.RunShell(ctx, life.BusyCheck, w.machine.RecallCommand(w.id(), life))
}

func (w ward) AwaitWatchdog(ctx context.Context) error {
	return w.machine.Sockets.AwaitWatchdog(ctx, w.id(), time.Duration(w.life().Watchdog))
}

// checkedWard keeps the child's command from one health check to the next.
type checkedWard struct {
	ward
	command proc.Command
}

func (w *checkedWard) PrepareCheck() health.Check {
	life := w.life()
	if w.command.Env == nil && life.Health.Check.HTTP == "" {
		w.command = w.machine.RecallCommand(w.id(), life)
	}
	return func(ctx context.Context) (failed bool, err error) {
		w.child.slot.meter.DuringCheck(func() { err = w.machine.Sockets.Check(ctx, life, life.Health.Check, w.command) })
		return errors.Is(err, host.ErrCheckFailed), err
	}
}
