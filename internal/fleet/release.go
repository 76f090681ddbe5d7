package fleet

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"

	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
)

// This file has all the code that deletes a claim's key. There are two ways to it:
//
//	the supervisor's Release or Claim → Member.undelivered → nextReleased → deleteClaim
//	a Fence or an Attest that has succeeded → free → deleteClaim

// deleteClaim returns the op that deletes a claim, unless its key has another by then.
func (v *view) deleteClaim(host, id, value string) etcd.Op {
	return etcd.When(etcd.Is(v.keys.claim(id), value), etcd.Delete(v.keys.claim(id)), etcd.Delete(v.keys.listing(host, id)))
}

// Release gives up this host's claim on the ID, and reports whether there was
// one. The call is the supervisor's word that nothing of the ID runs here. What
// it observed decides nothing, and only labels the event fleet.released.
//
// Release does not block: the session deletes the key, now or when it can. If
// the daemon dies first, the next one finds the intent, and looks for itself.
func (m *Member) Release(id string, observed release.Event) (found bool) {
	m.update(func() {
		if wanted := m.late[id]; wanted != nil {
			m.answer(wanted, Grant{}, context.Canceled)
			delete(m.late, id)
		}
		found = m.release(id, observed)
	})
	return found
}

// releaseEarlier gives up a claim that is older than an ask, since the
// supervisor asks only while nothing of the ID runs here. It needs m.mu held.
func (m *Member) releaseEarlier(wanted *ask) { m.release(wanted.id, release.Exited) }

// release is the only code that adds to m.undelivered. It needs m.mu held.
func (m *Member) release(id string, observed release.Event) bool {
	c := m.claims[id]
	if c == nil || c.standing == released {
		return false
	}
	c.standing = released
	m.undelivered[id] = observed
	signal(m.wake)
	return true
}

// Flush waits until other hosts can see what has been noted of an ID, and claim it if it is released, unless etcd is away.
func (m *Member) Flush(ctx context.Context, id string) {
	v, err := m.inForce()
	if err != nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, Timeout(v.Heartbeat))
	defer cancel()
	m.waitUntil(ctx, func() bool {
		_, pending := m.undelivered[id]
		return !pending && !m.hasEdit(id) || m.problem != nil
	})
}

// hasEdit needs m.mu held.
func (m *Member) hasEdit(id string) bool {
	return slices.ContainsFunc(m.edits, func(e *edit) bool { return e.id == id && !e.answered })
}

// deliver deletes the keys of some claims that the supervisor has released.
func (s *session) deliver(ctx context.Context) error {
	batch, ops := s.nextReleased(func(id string, _ *claim) bool { return !s.hasEdit(id) })
	if len(batch) == 0 {
		return nil
	}
	if _, err := s.commit(ctx, append(ops, etcd.Put(s.keys.lastRelease(), rand.Text()))...); err != nil {
		return err
	}
	for id := range batch {
		observed := locked(s.Member, func() release.Event { return s.undelivered[id] })
		s.forget(id)
		s.emit(ipc.Event{Type: "fleet.released", ID: id, Observation: observed.String()})
	}
	return nil
}

// deliverAtQuota deletes released claims without writing the epoch, since a full etcd
// takes only deletes. So a late create could still land, and the intents stay until
// a join has barred that.
func (s *session) deliverAtQuota(ctx context.Context) {
	for {
		batch, ops := s.nextReleased(func(id string, c *claim) bool { return !c.deleted && s.madeHere(c) && !s.hasEdit(id) })
		if len(batch) == 0 {
			return
		}
		if _, err := s.Store.Txn(ctx, etcd.Txn{Then: ops}); err != nil {
			return // The next join fails too, and says why.
		}
		for _, c := range batch {
			c.deleted = true
		}
	}
}

// nextReleased returns a batch of released claims, and the ops that delete them.
func (s *session) nextReleased(include func(id string, c *claim) bool) (batch map[string]*claim, ops []etcd.Op) {
	s.mu.Lock()
	defer s.mu.Unlock()
	batch = map[string]*claim{}
	for id := range s.undelivered {
		if len(batch) == writeBatch {
			signal(s.wake)
			break
		}
		if c := s.claims[id]; include(id, c) {
			batch[id] = c
			ops = append(ops, s.deleteClaim(s.Name, id, c.value))
		}
	}
	return batch, ops
}

// free deletes the claims of a host that has been fenced or attested. What an
// error leaves stays held, for another try.
func (m *Member) free(ctx context.Context, v *view, t target, observed release.Event, how string) (Freed, error) {
	freed := Freed{t.Name, append([]string{}, sorted(t.claims)...)}
	for batch := range slices.Chunk(freed.IDs, writeBatch) {
		ops := []etcd.Op{v.void(t), etcd.Put(v.keys.lastRelease(), rand.Text())}
		for _, id := range batch {
			ops = append(ops, v.deleteClaim(t.Name, id, t.claims[id]))
		}
		if _, err := v.Store.Txn(ctx, etcd.Txn{Then: ops}); err != nil {
			return Freed{}, fmt.Errorf("%w; some claims may be left, so run the command again", err)
		}
		for _, id := range batch {
			m.emit(ipc.Event{Type: "fleet.released", ID: id, Observation: observed.String(), Detail: "from host " + t.Name})
		}
	}
	m.emit(ipc.Event{Type: "fleet.freed", Observation: observed.String(), Detail: fmt.Sprintf("host %s was %s", t.Name, how)})
	return freed, nil
}
