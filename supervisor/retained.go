package supervisor

import (
	"context"
	"fmt"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
	"github.com/holdfast/holdfast/supervisor/internal/answer"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
	"github.com/holdfast/holdfast/supervisor/internal/recovery"
	"github.com/holdfast/holdfast/supervisor/watch"
)

// releaseFailed is why a lock is retained whose release was permitted, and could not be written.
const releaseFailed = "release-failed"

// retain keeps the lock for want of an observation, and says so.
func (m *monitor) retain(v watch.Verdict) {
	m.seat.DoneStarting()
	retained := m.life.Retention(string(v.Retained), "")
	if v.Cause != nil {
		retained.Error = v.Cause.Error()
	}
	repeated := m.life.Retained != nil && m.life.Retained.Reason == retained.Reason
	if repeated {
		retained.Since = m.life.Retained.Since
	}
	m.life.Retained = retained
	m.update(m.noteCause)
	// The next daemon need not know of a failed release: it will see the same again.
	if v.Retained != releaseFailed && m.claim != nil {
		m.saveLife()
	}
	if !repeated {
		m.reportRetained()
	}
	var result ipc.Result
	if m.child.now().attempt != nil {
		result = m.forCallers(m.RetainedResult(m.workers.ctx, m.slot.id, m.life), v)
	}
	m.update(func(c *child) {
		m.noteCause(c)
		m.slot.stage = loaded
		c.state = c.state.Retain()
		c.detail = ""
		c.answer(result, nil)
	})
}

func (m *monitor) reportRetained() {
	m.report("lock.retained", strings.TrimSuffix(m.life.Retained.Reason+": "+m.life.Retained.Error, ": "))
}

// waitRetained keeps a retained lock under watch: a late socket or exit releases it.
func (m *monitor) waitRetained() step {
	for {
		ctx, asked := m.listen()
		switch {
		case m.leaving():
			return nil
		case asked.attested != "":
			m.attestation = asked.attested
			return m.conclude(m.observe(release.Attested, sighting{}))
		case asked.stop && !m.life.Launching() && !m.foreign:
			return m.stop
		case asked.stop:
			// There is nothing to signal. If the child does turn up, it is stopped then.
			m.update(func(c *child) {
				m.noteCause(c)
				c.state = c.state.Retain()
			})
			m.saveLife()
		case m.life.Retained.Reason == recovery.ForeignHost, m.foreign && m.life.Launching():
			<-ctx.Done() // Nothing here can see where it would run.
		default:
			if v := m.newWatch().AwaitRetained(ctx); v.Permit.Observation() != 0 {
				return m.conclude(v)
			}
		}
	}
}

// Resolve tries to end a retention, by looking again, killing, or the
// operator's word. That word is refused while a process of the ID can be seen.
func (s *Supervisor) Resolve(ctx context.Context, request ipc.ResolveRequest) (ipc.Result, error) {
	const maxAttestation = 1000
	if why := request.Attest; why != "" && strings.TrimSpace(why) == "" || len(why) > maxAttestation {
		return ipc.Result{}, refuse.With(ipc.KindInvalid, "an attestation says why nothing runs, in at most %d bytes", maxAttestation)
	}
	return s.with(request.ID, func(sl *slot) (ipc.Result, error) {
		c, now := sl.current()
		retained := now.state.Phase() == idstate.Retained
		if c != nil && !retained && request.Attest != "" {
			return ipc.Result{}, refuse.With(ipc.KindConflict, "attestation refused: %q is %s, not retained; `%s` ends it", sl.id, now.state.Shown(), shell.Holdfast("stop", sl.id))
		}
		if !retained {
			return ipc.Result{ID: sl.id, Outcome: ipc.OutcomeReleased, Message: "its lock is not retained"}, nil
		}
		now, err := s.lookAgain(ctx, c, now.life, request.Kill)
		var refusal string
		if err == nil && !resolved(now.state) && request.Attest != "" {
			now, refusal, err = s.attest(ctx, c, now, request.Attest)
		}
		if err != nil {
			return ipc.Result{}, err
		}
		if resolved(now.state) {
			return ipc.Result{ID: sl.id, Outcome: ipc.OutcomeReleased, Managed: true, Generation: now.life.Generation}, nil
		}
		result := s.machine.RetainedResult(s.workers.ctx, sl.id, now.life)
		if refusal != "" {
			result.Message = "attestation refused: " + refusal
		}
		return result, nil
	})
}

func resolved(state idstate.State) bool { return state.Phase() == idstate.Dormant || state.Serving() }

// lookAgain gives fresh watchers time to see something. The child is then resolved, or retained.
func (s *Supervisor) lookAgain(ctx context.Context, c *child, life record.Life, kill bool) (view, error) {
	patience := 300 * time.Millisecond
	if kill && life.Retained.Reason != recovery.OtherNamespace && s.killRetained(c, life) && !life.Launching() {
		patience = max(patience, time.Duration(life.KillGrace))
	}
	c.slot.update(func() { c.wake() })
	if err := c.slot.awaitFor(ctx, patience, func() bool { return resolved(c.state) }); err != nil {
		return view{}, err
	}
	// Someone may have asked for a stop meanwhile.
	return c.awaitState(ctx, func(state idstate.State) bool { return resolved(state) || state.Settled() })
}

// killRetained holds the slot's turn, so that no later generation can begin and get the signal.
func (s *Supervisor) killRetained(c *child, life record.Life) (killed bool) {
	sl := c.slot
	s.machine.Warn(sl.id, sl.inTurn(func() error {
		if _, alive, err := s.machine.FindProcess(s.workers.ctx, sl.id, life); !alive && err == nil {
			return nil
		}
		sl.update(func() {
			killed = c.state.Phase() == idstate.Retained
			c.signalled = c.signalled || killed
		})
		if !killed {
			return nil
		}
		return s.machine.Signal(sl.id, life, unix.SIGKILL)
	}))
	return killed
}

// attest passes an operator's word on to the monitor, unless a look contradicts it.
// Where holdfast can never look, that word is the only way out.
func (s *Supervisor) attest(ctx context.Context, c *child, now view, word string) (_ view, refusal string, err error) {
	sl, retained := c.slot, now.life.Retained
	switch pid, alive, err := s.machine.FindProcess(s.workers.ctx, sl.id, now.life); {
	case host.MayPass(err):
		return now, fmt.Sprintf("cannot look for its processes just now: %v", err), nil
	case alive && retained.Reason == recovery.OtherNamespace:
		return now, "a process in that namespace still has its files or its socket open", nil
	case alive:
		return now, fmt.Sprintf("%s is alive; `%s` kills it", answer.Process(pid), shell.Holdfast("resolve", sl.id, "--kill")), nil
	case retained.Reason == releaseFailed:
		return now, "the release itself fails: " + retained.Error, nil
	}
	var passedOn bool
	sl.update(func() {
		// The word is about what was just looked at, so it lapses if the child has moved on since.
		passedOn = c.life.Retained == retained && c.state.Phase() == idstate.Retained
		if passedOn {
			c.attested = word
			c.wake()
		}
	})
	err = sl.await(ctx, func() bool {
		now = c.view
		return resolved(c.state) || c.state.Settled() && (!passedOn || c.life.Retained != retained)
	})
	return now, "", err
}
