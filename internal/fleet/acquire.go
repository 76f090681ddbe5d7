package fleet

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"time"

	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/ipc"
)

// newClaim returns the value of a claim that this host makes now, with a nonce of its own.
func (v *view) newClaim() string {
	return encode(claimValue{thisVersion(), v.Name, rand.Text(), time.Now().UTC()})
}

// madeHere reports whether a claim bears this host's name. One whose intent is lost or
// damaged does not, and nor does one that was copied from another host's disk.
func (v *view) madeHere(c *claim) bool { return decode[claimValue](c.value).Host == v.Name }

// create returns the ops that write a claim, and list it under this host.
func (v *view) create(id, value string) []etcd.Op {
	return []etcd.Op{etcd.Put(v.keys.claim(id), value), etcd.Put(v.keys.listing(v.Name, id), "")}
}

// nextAsks returns a claim for each of a batch of asks. It saves their intents
// first, so that a daemon which dies after the create leaves word of the key.
func (s *session) nextAsks() []*claim {
	var batch []*claim
	s.update(func() {
		for id, wanted := range s.asks {
			if len(batch) == writeBatch {
				signal(s.wake)
				break
			}
			if s.claims[id] == nil {
				s.claims[id] = &claim{value: s.newClaim(), standing: asked, ask: wanted}
			}
			if c := s.claims[id]; c.ask == wanted && c.standing != released {
				batch = append(batch, c)
			} else {
				s.releaseEarlier(wanted) // The ask is served once the older key has been deleted.
			}
		}
	})
	return slices.DeleteFunc(batch, func(c *claim) bool {
		err := s.disk.SaveIntent(c.ask.id, c.value)
		if err != nil {
			s.update(func() { s.answer(c.ask, 0, err) })
		}
		return err != nil
	})
}

// acquire tries the claims that are asked for, many in one transaction. After an
// error they are tried again, and then find their own keys if those were created.
func (s *session) acquire(ctx context.Context) error {
	batch := s.nextAsks()
	if len(batch) == 0 {
		return nil
	}
	var ops []etcd.Op
	for _, c := range batch {
		key := s.keys.claim(c.ask.id)
		ops = append(ops, etcd.Op{Txn: &etcd.Txn{
			If:   []etcd.Condition{etcd.Is(key, ""), etcd.NoneUnder(s.keys.awaited(""))},
			Then: s.create(c.ask.id, c.value),
			Else: []etcd.Op{etcd.Get(key)},
		}})
	}
	reply, err := s.commit(ctx, append(ops, etcd.Get(s.keys.base()))...)
	if err != nil {
		return err
	}
	base, err := parseBase(reply.Results[len(batch)].Value())
	if err != nil {
		return err
	}
	byHolder := map[string][]*claim{}
	for i, c := range batch {
		found := etcd.Pair{Value: []byte(c.value), Modified: reply.Header.Revision}
		if tried := reply.Results[i].Txn; !tried.Succeeded {
			found = tried.Results[0].Pair()
		}
		stored := string(found.Value)
		switch sight(stored, c.value, s.Name, nil) {
		case sameClaim:
			if err := s.grant(ctx, c, base+uint64(found.Modified)); err != nil {
				return err
			}
		case noKey:
			s.deny(c, refuse.With(ipc.KindUnavailable, "the fleet is frozen after a restore of etcd: `holdfast fleet status` shows which hosts it awaits"))
		case olderClaim:
			s.update(func() {
				c.value = stored
				s.releaseEarlier(c.ask)
			})
		default:
			holder := decode[claimValue](stored).Host
			byHolder[holder] = append(byHolder[holder], c)
		}
	}
	holders, err := s.describe(ctx, s.view, sorted(byHolder), false)
	for _, holder := range holders {
		for _, c := range byHolder[holder.Name] {
			s.deny(c, &Elsewhere{holder.Host})
		}
	}
	return err
}

// generationsAhead is how many generations one durable write of the ceiling covers.
const generationsAhead = 100_000

// grant answers an ask whose key now holds its claim.
func (s *session) grant(ctx context.Context, c *claim, generation uint64) error {
	if generation <= c.ask.after {
		// The ID has had a higher generation, with the scope host or in another etcd.
		// The ask stays open, and its next try starts from the raised base.
		signal(s.wake)
		return s.raiseBase(ctx, c.ask.after)
	}
	var err error
	if generation > s.identity.Ceiling {
		raised := s.identity
		raised.Ceiling = generation + generationsAhead
		if err = s.disk.SaveIdentity(raised); err == nil {
			s.identity = raised
		}
	}
	s.update(func() {
		if err == nil && !c.ask.answered && c.standing == asked {
			c.standing = held
		}
		s.answer(c.ask, generation, err)
	})
	return nil
}

// deny answers an ask whose key was not created, and now never will be.
func (s *session) deny(c *claim, why error) {
	s.forget(c.ask.id)
	s.update(func() { s.answer(c.ask, 0, why) })
}

// forget drops a claim that has no key, and lets any ask that waited for that go on.
func (s *session) forget(id string) {
	if err := s.disk.RemoveIntent(id); err != nil {
		s.emit(ipc.Event{Type: "warning", ID: id, Detail: fmt.Sprintf("cannot remove its intent, which the next daemon settles: %v", err)})
	}
	s.update(func() {
		delete(s.claims, id)
		delete(s.undelivered, id)
		if len(s.asks) > 0 {
			signal(s.wake)
		}
	})
}
