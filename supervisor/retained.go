package supervisor

import (
	"context"
	"fmt"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
	"github.com/holdfast/holdfast/supervisor/watch"
)

// The reasons for which a lock is retained, besides those of the watch.
const (
	recordUnreadable = "record-unreadable"
	foreignHost      = "foreign-host"
	otherNamespace   = "other-namespace"
	releaseFailed    = "release-failed"
)

// retain keeps the lock for want of an observation, and says so.
func (m *monitor) retain(v watch.Verdict) {
	m.doneStarting()
	retained := retention(m.life, string(v.Retained), "")
	if v.Cause != nil {
		retained.Error = v.Cause.Error()
	}
	repeated := m.life.Retained != nil && m.life.Retained.Reason == string(v.Retained)
	if repeated {
		retained.Since = m.life.Retained.Since
	}
	m.update(func(c *child) { m.life.Retained, m.life.Stopping = retained, m.life.Stopping || c.stopAsked })
	// The next daemon need not know of a failed release: it will see the same again.
	if v.Retained != releaseFailed && m.claim != nil {
		m.saveLife()
	}
	if !repeated {
		m.report("lock.retained", strings.TrimSuffix(retained.Reason+": "+retained.Error, ": "))
	}
	m.update(func(c *child) {
		c.state, c.detail, c.recovering = ipc.StateRetained, "", false
		m.life.Stopping, c.stopAsked = m.life.Stopping || c.stopAsked, false
		if c.attempt != nil {
			c.answer(m.attemptResult(m.retainedResult(c), v), nil)
		}
	})
}

func retention(life record.Life, reason, cause string) *ipc.Retention {
	return &ipc.Retention{Reason: reason, Error: cause, Since: time.Now(), ReadyTimeout: life.ReadyTimeout, KillGrace: life.KillGrace}
}

// waitRetained keeps a retained lock under watch: a late socket or exit releases it.
func (m *monitor) waitRetained() phase {
	for {
		ctx, asked := m.listen()
		w := m.newWatch()
		switch {
		case m.leaving():
			return nil
		case asked.attested != "":
			m.attestation = asked.attested
			return m.conclude(m.observe(release.Attested, sighting{}))
		case asked.stop && !m.life.Launching() && !m.foreign:
			return m.stop
		case asked.stop:
			// There is nothing to signal. If it does turn up, it is stopped then.
			m.life.Stopping = true
			m.update(func(c *child) { c.stopAsked = false })
			m.saveLife()
		case m.life.Retained.Reason == foreignHost, m.foreign && m.life.Launching():
			<-ctx.Done() // nothing here can see where it would run
		default:
			if v := w.AwaitRetained(ctx); v.Permit.Observation() != 0 {
				return m.conclude(v)
			}
		}
	}
}

// secondLook is how long Resolve gives fresh watchers to see something.
const secondLook = 300 * time.Millisecond

// Resolve tries to end a retention, by looking again, killing, or the
// operator's word. That word is refused while a process of the ID can be seen.
func (s *Supervisor) Resolve(ctx context.Context, request ipc.ResolveRequest) (ipc.Result, error) {
	const maxAttestation = 1000
	if why := request.Attest; why != "" && strings.TrimSpace(why) == "" || len(why) > maxAttestation {
		return ipc.Result{}, refuse(ipc.KindInvalid, "an attestation says why nothing runs, in at most %d bytes", maxAttestation)
	}
	return s.with(request.ID, func(sl *slot) (ipc.Result, error) {
		c := sl.child
		if c != nil && c.state != ipc.StateRetained && request.Attest != "" {
			return ipc.Result{}, refuse(ipc.KindConflict, "attestation refused: %q is %s, not retained; `%s` ends it", sl.id, c.state, shell.Holdfast("stop", sl.id))
		}
		if c == nil || c.state != ipc.StateRetained {
			return ipc.Result{ID: sl.id, Outcome: ipc.OutcomeReleased, Message: "its lock is not retained"}, nil
		}
		refusal, err := s.resolve(ctx, c, request)
		if err != nil {
			return ipc.Result{}, err
		}
		if c.resolved() {
			return ipc.Result{ID: sl.id, Outcome: ipc.OutcomeReleased, Managed: true, Generation: c.life.Generation}, nil
		}
		result := s.retainedResult(c)
		if refusal != "" {
			result.Message = "attestation refused: " + refusal
		}
		return result, nil
	})
}

func (c *child) resolved() bool { return c.over() || c.state == ipc.StateReady }

// resolve needs the slot's mutex held, which also keeps the kill from reaching a later generation.
func (s *Supervisor) resolve(ctx context.Context, c *child, request ipc.ResolveRequest) (refusal string, err error) {
	sl, patience := c.slot, secondLook
	if _, alive, err := s.findProcess(sl.id, c.life); request.Kill && (alive || err != nil) && c.life.Retained.Reason != otherNamespace {
		c.signalled = true
		s.warn(sl.id, s.signal(sl.id, c.life, unix.SIGKILL))
		if !c.life.Launching() {
			patience = max(patience, time.Duration(c.life.KillGrace))
		}
	}
	c.wake()
	if err := s.awaitFor(ctx, sl, patience, c.resolved); err != nil {
		return "", err
	}
	// Someone may have asked for a stop meanwhile.
	if err := s.await(ctx, sl, func() bool { return c.resolved() || c.settled() }); err != nil || c.resolved() || request.Attest == "" {
		return "", err
	}
	// Where holdfast can never look, the operator's word is the only way out.
	switch pid, alive, err := s.findProcess(sl.id, c.life); {
	case host.MayPass(err):
		return fmt.Sprintf("cannot look for its processes just now: %v", err), nil
	case alive && c.life.Retained.Reason == otherNamespace:
		return "a process in that namespace still has its files or its socket open", nil
	case alive:
		return fmt.Sprintf("%s is alive; `%s` kills it", describePID(pid), shell.Holdfast("resolve", sl.id, "--kill")), nil
	case c.life.Retained.Reason == releaseFailed:
		return "the release itself fails: " + c.life.Retained.Error, nil
	}
	c.attested = request.Attest
	c.wake()
	return "", s.await(ctx, sl, func() bool {
		return c.resolved() || c.settled() && c.life.Retained.Reason == releaseFailed
	})
}
