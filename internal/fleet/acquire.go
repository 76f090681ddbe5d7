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

func (v *view) newClaim() string {
	return encode(claimValue{current(), v.Name, rand.Text(), time.Now().UTC()})
}

// made is false of a claim that is not known, or that bears another host's name.
func (v *view) made(c *claim) bool { return decode[claimValue](c.value).Host == v.Name }

// create is the ops that write a claim.
func (v *view) create(id, value string) []etcd.Op {
	return []etcd.Op{etcd.Put(v.keys.claim(id), value), etcd.Put(v.keys.held(v.Name, id), "")}
}

// nextRequests gives some of the requests their claims, and records the intents.
func (s *session) nextRequests() []*claim {
	var batch []*claim
	s.update(func() {
		for id, wanted := range s.requests {
			if len(batch) == writeBatch {
				signal(s.wake)
				break
			}
			if s.claims[id] == nil {
				s.claims[id] = &claim{value: s.newClaim(), standing: asked, request: wanted}
			}
			if c := s.claims[id]; c.request == wanted && c.standing != ended {
				batch = append(batch, c)
			} else {
				s.releaseEarlier(wanted) // its turn comes once that is delivered
			}
		}
	})
	return slices.DeleteFunc(batch, func(c *claim) bool {
		err := s.disk.SaveIntent(c.request.id, c.value)
		if err != nil {
			s.update(func() { s.answer(c.request, 0, err) })
		}
		return err != nil
	})
}

// acquire tries the claims that are asked for, many in one transaction. After an
// error they are tried again, and then find their own keys if those were created.
func (s *session) acquire(ctx context.Context) error {
	batch := s.nextRequests()
	if len(batch) == 0 {
		return nil
	}
	var ops []etcd.Op
	for _, c := range batch {
		key := s.keys.claim(c.request.id)
		ops = append(ops, etcd.Op{Txn: &etcd.Txn{
			If:   []etcd.Condition{etcd.Is(key, ""), etcd.NoneUnder(s.keys.awaited(""))},
			Then: s.create(c.request.id, c.value),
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
	lost := map[string][]*claim{}
	for i, c := range batch {
		found := etcd.Pair{Value: []byte(c.value), Modified: reply.Header.Revision}
		if tried := reply.Results[i].Txn; !tried.Succeeded {
			found = tried.Results[0].Pair()
		}
		switch stored := string(found.Value); sight(stored, c.value, s.Name, nil) {
		case sameClaim:
			if err := s.grant(ctx, c, base+uint64(found.Modified)); err != nil {
				return err
			}
		case noKey:
			s.deny(c, refuse.With(ipc.KindUnavailable, "the fleet is frozen after a restore of etcd: `holdfast fleet status` shows which hosts it awaits"))
		case olderClaim:
			s.update(func() {
				c.value = stored
				s.releaseEarlier(c.request)
			})
		default:
			holder := decode[claimValue](stored).Host
			lost[holder] = append(lost[holder], c)
		}
	}
	holders, err := s.describe(ctx, s.view, sorted(lost), false)
	for _, holder := range holders {
		for _, c := range lost[holder.Name] {
			s.deny(c, &Elsewhere{holder.Host})
		}
	}
	return err
}

// generationsAhead is how many generations one durable write of the ceiling covers.
const generationsAhead = 100_000

// grant answers a request whose key exists.
func (s *session) grant(ctx context.Context, c *claim, generation uint64) error {
	if generation <= c.request.after {
		// It has counted further by itself, or in another etcd. The next try gives more.
		signal(s.wake)
		return s.raiseBase(ctx, c.request.after)
	}
	var err error
	if raised := s.identity; generation > raised.Ceiling {
		raised.Ceiling = generation + generationsAhead
		if err = s.disk.SaveIdentity(raised); err == nil {
			s.identity = raised
		}
	}
	s.update(func() {
		if err == nil && !c.request.answered && c.standing == asked {
			c.standing = held
		}
		s.answer(c.request, generation, err)
	})
	return nil
}

// deny answers a request whose key was not created, and now never will be.
func (s *session) deny(c *claim, why error) {
	s.forget(c.request.id)
	s.update(func() { s.answer(c.request, 0, why) })
}

func (s *session) forget(id string) {
	if err := s.disk.RemoveIntent(id); err != nil {
		s.emit(ipc.Event{Type: "warning", ID: id, Detail: fmt.Sprintf("cannot remove its intent, which the next daemon settles: %v", err)})
	}
	s.update(func() {
		delete(s.claims, id)
		delete(s.released, id)
		if len(s.requests) > 0 {
			signal(s.wake)
		}
	})
}
