package fleet

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"time"

	"github.com/holdfast/holdfast/internal/fleet/etcd"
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

// intend returns a claim for each of a batch of asks. It saves their intents
// first, so that a daemon which dies after the create leaves word of the key.
func (s *session) intend(asks []*ask) []*claim {
	var batch []*claim
	s.update(func() {
		for _, wanted := range asks {
			if wanted.answered {
				continue
			}
			if s.claims[wanted.id] == nil {
				s.claims[wanted.id] = &claim{value: s.newClaim(), standing: asked, ask: wanted}
			}
			switch c := s.claims[wanted.id]; {
			case c.standing == released:
				// The ask is served once the older key has been deleted.
			case c.ask == wanted:
				batch = append(batch, c)
			case !wanted.late:
				s.releaseEarlier(wanted)
			case c.standing == asked:
				c.ask = wanted // The ID runs, so a key that an earlier try may have made must stay.
				batch = append(batch, c)
			default:
				s.answer(wanted, Grant{}, nil)
			}
		}
	})
	return slices.DeleteFunc(batch, func(c *claim) bool {
		err := s.disk.SaveIntent(c.ask.id, c.value)
		if err != nil {
			s.update(func() { s.answer(c.ask, Grant{}, err) })
		}
		return err != nil
	})
}

// acquire tries the claims that are asked for, many in one transaction. After an
// error they are tried again, and then find their own keys if those were created.
func (s *session) acquire(ctx context.Context) error {
	passed, err := s.screen(ctx)
	if err != nil {
		return err
	}
	batch := s.intend(passed)
	if len(batch) == 0 {
		return nil
	}
	var ops []etcd.Op
	for _, c := range batch {
		key, memory := s.keys.claim(c.ask.id), s.keys.memory(c.ask.id)
		ops = append(ops, etcd.Op{Txn: &etcd.Txn{
			If:   []etcd.Condition{etcd.Is(key, ""), etcd.Is(memory, c.ask.facts.memoryText), etcd.NoneUnder(s.keys.awaited(""))},
			Then: s.create(c.ask.id, c.value),
			Else: []etcd.Op{etcd.Get(key)},
		}})
	}
	reply, err := s.commit(ctx, append(ops, etcd.Get(s.keys.base()), etcd.Count(s.keys.awaited("")))...)
	if err != nil {
		return err
	}
	base, err := parseBase(reply.Results[len(batch)].Value())
	if err != nil {
		return err
	}
	frozen := reply.Results[len(batch)+1].Range.Count > 0
	refusals := make([]*Refusal, len(batch))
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
			if frozen {
				s.deny(c, ErrFrozen)
			} else {
				signal(s.wake) // Its memory has changed since it was screened.
			}
		case olderClaim:
			s.update(func() {
				c.value = stored
				s.releaseEarlier(c.ask)
			})
		default:
			refusals[i] = &Refusal{Obstacle: Held, Host: Host{Name: decode[claimValue](stored).Host, State: Silent}}
		}
	}
	if err := s.fillIn(ctx, s.view, refusals...); err != nil {
		return err
	}
	for i, refusal := range refusals {
		if refusal != nil {
			s.deny(batch[i], refusal)
		}
	}
	return nil
}

// generationsAhead is how many generations one durable write of the ceiling covers.
const generationsAhead = 100_000

// grant answers an ask whose key now holds its claim.
func (s *session) grant(ctx context.Context, c *claim, generation uint64) error {
	if generation <= c.ask.terms.After {
		// The ID has had a higher generation, with the scope host or in another etcd.
		// The ask stays open, and its next try starts from the raised base.
		signal(s.wake)
		return s.raiseBase(ctx, c.ask.terms.After)
	}
	var err error
	if generation > s.identity.Ceiling {
		raised := s.identity
		raised.Ceiling = generation + generationsAhead
		if err = s.disk.SaveIdentity(raised); err == nil {
			s.identity = raised
		}
	}
	f := c.ask.facts
	s.update(func() {
		if err == nil && !c.ask.answered && c.standing == asked {
			c.standing = held
			c.readyNoted = f.memory.Ready
		}
		s.answer(c.ask, Grant{generation, f.memory, f.service.listed(), f.service.Local, f.settled()}, err)
	})
	return nil
}

// deny answers an ask whose key was not created, and now never will be.
func (s *session) deny(c *claim, why error) {
	s.forget(c.ask.id)
	s.update(func() { s.answer(c.ask, Grant{}, why) })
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
