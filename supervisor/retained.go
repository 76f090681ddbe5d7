package supervisor

import (
	"context"
	"fmt"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
)

// retain keeps the lock for want of an observation, and says so.
func (t *tenure) retain(v verdict) {
	retention := &ipc.Retention{Reason: v.retained, Since: time.Now(), ReadyTimeout: t.life.ReadyTimeout, KillGrace: t.life.KillGrace}
	if v.cause != nil {
		retention.Error = v.cause.Error()
	}
	repeated := t.life.Retained != nil && t.life.Retained.Reason == v.retained
	if repeated {
		retention.Since = t.life.Retained.Since
	}
	t.update(func() { t.life.Retained, t.life.Stopping = retention, t.life.Stopping || t.stopAsked })
	// The next daemon need not know of a failed release: it will see the same again.
	if v.retained != releaseFailed {
		t.saveClaim()
	}
	if !repeated {
		t.emit("lock.retained", strings.TrimSuffix(retention.Reason+": "+retention.Error, ": "))
	}
	t.update(func() {
		t.state, t.detail, t.clearing = ipc.StateRetained, "", false
		t.life.Stopping, t.stopAsked = t.life.Stopping || t.stopAsked, false
		t.answer(t.attemptResult(t.retainedResult(), v), nil)
	})
}

// linger keeps a retained lock under watch: a late socket or exit releases it.
func (t *tenure) linger() phase {
	for {
		ctx, stopAsked, attested := t.listen()
		w := t.newWatch()
		switch {
		case t.leaving():
			return nil
		case attested != "":
			t.update(func() { t.detail = attested })
			return t.conclude(w.observe(release.Attested, verdict{}))
		case stopAsked && !t.life.Blind() && !t.foreign:
			return t.stop
		case stopAsked:
			// There is nothing to signal. If it does turn up, it is stopped then.
			t.update(func() { t.life.Stopping, t.stopAsked = true, false })
			t.saveClaim()
		case t.foreign:
			<-ctx.Done() // nothing here can see that host
		default:
			if v := w.linger(ctx); v.permit.Observation() != 0 {
				return t.conclude(v)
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
		t := sl.tenure
		if t != nil && t.state != ipc.StateRetained && request.Attest != "" {
			return ipc.Result{}, refuse(ipc.KindConflict, "attestation refused: %q is %s, not retained; `%s` ends it", sl.id, t.state, shell.Holdfast("stop", sl.id))
		}
		if t == nil || t.state != ipc.StateRetained {
			return ipc.Result{ID: sl.id, Outcome: ipc.OutcomeReleased, Message: "its lock is not retained"}, nil
		}
		refusal, err := t.resolve(ctx, request)
		if err != nil {
			return ipc.Result{}, err
		}
		if t.resolved() {
			return ipc.Result{ID: sl.id, Outcome: ipc.OutcomeReleased, Managed: true, Generation: t.life.Generation}, nil
		}
		result := t.retainedResult()
		if refusal != "" {
			result.Message = "attestation refused: " + refusal
		}
		return result, nil
	})
}

// resolved needs slot.mu held.
func (t *tenure) resolved() bool { return t.over() || t.state == ipc.StateReady }

// resolve needs slot.mu held, which also keeps the kill from reaching a later generation.
func (t *tenure) resolve(ctx context.Context, request ipc.ResolveRequest) (refusal string, err error) {
	s, patience := t.s, secondLook
	if _, alive, err := s.sighted(t.life); request.Kill && (alive || err != nil) {
		s.warn(t.slot.id, t.signal(t.life, unix.SIGKILL))
		if !t.life.Blind() {
			patience = max(patience, time.Duration(t.life.KillGrace))
		}
	}
	t.wake()
	if err := s.awaitFor(ctx, t.slot, patience, t.resolved); err != nil {
		return "", err
	}
	// Someone may have asked for a stop meanwhile.
	if err := s.await(ctx, t.slot, func() bool { return t.resolved() || t.settled() }); err != nil || t.resolved() || request.Attest == "" {
		return "", err
	}
	// Where holdfast can never look, the operator's word is the only way out.
	if pid, alive, err := s.sighted(t.life); record.Transient(err) {
		return fmt.Sprintf("cannot look for its processes just now: %v", err), nil
	} else if alive {
		return fmt.Sprintf("%s is alive; `%s` kills it", describePID(pid), shell.Holdfast("resolve", t.slot.id, "--kill")), nil
	}
	if t.life.Retained.Reason == releaseFailed {
		return "the release itself fails: " + t.life.Retained.Error, nil
	}
	t.attested = request.Attest
	t.wake()
	return "", s.await(ctx, t.slot, func() bool {
		return t.resolved() || t.settled() && t.life.Retained.Reason == releaseFailed
	})
}
