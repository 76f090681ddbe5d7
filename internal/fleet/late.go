package fleet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/ipc"
)

// ClaimLate asks for the claim of an ID that already runs here with none. It does
// not block, and tries until it succeeds or Release is called. Nothing is stopped if it fails.
func (m *Member) ClaimLate(id string) {
	m.update(func() {
		if m.view != nil && m.late[id] == nil {
			m.askLate(id)
		}
	})
}

// askLate needs m.mu held.
func (m *Member) askLate(id string) {
	wanted := &ask{id: id, terms: Terms{Purpose: Override}, late: true}
	if before := m.late[id]; before != nil {
		wanted.refusedBefore = before.err
	}
	m.late[id], m.asks[id] = wanted, wanted
	signal(m.wake)
}

// retryLate asks again for each late claim that has failed. A refusal stands until something is released.
func (s *session) retryLate(anyReleased bool) {
	s.update(func() {
		for id, wanted := range s.late {
			if _, refused := errors.AsType[*Refusal](wanted.err); wanted.err != nil && (anyReleased || !refused) {
				s.askLate(id)
			}
		}
	})
}

// anyLateUndecided is true while a late claim has been neither granted nor refused. It needs m.mu held.
func (m *Member) anyLateUndecided() bool {
	for _, wanted := range m.late {
		if claimed, rival := wanted.outcome(); !claimed && rival == nil {
			return true
		}
	}
	return false
}

// outcome is that of a late ask. It needs Member.mu held.
func (wanted *ask) outcome() (claimed bool, rival *Refusal) {
	if wanted == nil {
		return false, nil
	}
	if wanted.answered && wanted.err == nil {
		return true, wanted.stray
	}
	rival, _ = errors.AsType[*Refusal](cmp.Or(wanted.err, wanted.refusedBefore))
	return false, rival
}

// lateGeneration is that of a late claim, or at least 1.
func (m *Member) lateGeneration(id string) uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	if wanted := m.late[id]; wanted != nil {
		return max(wanted.grant.Generation, 1)
	}
	return 1
}

// LateClaim says what has come of ClaimLate. Rival is set if the ID is another host's.
func (m *Member) LateClaim(id string) (claimed bool, rival *Refusal) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.late[id].outcome()
}

// Unclaimed waits a little for the late claims, and returns an error that names those which this host does not have.
func (m *Member) Unclaimed(ctx context.Context) error {
	v, err := m.inForce()
	if err != nil {
		return nil //nolint:nilerr // A host that is in no fleet has asked for none.
	}
	ctx, cancel := context.WithTimeout(ctx, v.patience())
	defer cancel()
	m.waitUntil(ctx, func() bool { return !m.anyLateUndecided() })
	m.mu.Lock()
	defer m.mu.Unlock()
	var lines []string
	for _, id := range sorted(m.late) {
		switch claimed, rival := m.late[id].outcome(); {
		case rival != nil:
			lines = append(lines, fmt.Sprintf("%q belongs to host %q: stop it here", id, rival.Host.Name))
		case !claimed:
			lines = append(lines, fmt.Sprintf("%q is claimed as soon as it can be: %v", id, unavailable(cmp.Or(m.late[id].err, m.problem, errSlow))))
		}
	}
	if len(lines) == 0 {
		return nil
	}
	const shown = 10
	return refuse.With(ipc.KindConflict, "the files are in force, but %d of the fleet's IDs run here with no claim:\n%s", len(lines), strings.Join(lines[:min(len(lines), shown)], "\n"))
}
