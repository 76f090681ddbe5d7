package fleet

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/ipc"
)

// join takes the name with a new epoch, and then brings etcd and this host into line.
func (s *session) join(ctx context.Context) error {
	s.update(func() { s.stale, s.record = false, "" })
	// A probation counts only while etcd answers every look.
	watched := s.probation
	s.probation = probation{}
	results, err := s.read(ctx,
		etcd.Get(s.keys.host(s.Name)), etcd.Get(s.keys.epoch(s.Name)), etcd.Count(s.keys.held(s.Name, "")), etcd.Get(s.keys.awaited(s.Name)))
	if err != nil {
		return err
	}
	stored, epoch := results[0].Value(), results[1].Value()
	record := decode[hostValue](stored)
	first := admit(s.identity, s.place, stored, results[2].Range.Count)
	verdict := first
	if first == afterSilence {
		awaited := results[3].Value() != ""
		watched, verdict = watched.next(epoch, awaited, time.Now(), record.silence())
		if verdict == afterSilence {
			s.probation = watched
			return refuse.With(ipc.KindUnavailable, "after a reboot, host %q waits %s to be sure that no clone of it has the name: try again",
				s.Name, duration.Format(record.silence()))
		}
	}
	if verdict != admitted {
		return s.stayOut(ctx, verdict, first == afterSilence)
	}
	if rolledBack(s.acknowledged, record, decode[epochValue](epoch)) {
		s.lostWrites = true
		s.update(func() { s.beats.revisions = nil })
	} else {
		s.freedBy = cmp.Or(record.Freed, s.freedBy)
	}
	if err := s.takeName(ctx, stored); err != nil {
		if errors.Is(err, etcd.ErrFull) && first == admitted {
			s.deliverAtQuota(ctx)
		}
		return err
	}
	return s.catchUp(ctx)
}

// takeName needs the name's record as it was when the directory was admitted.
func (s *session) takeName(ctx context.Context, stored string) error {
	// The disk learns first, so a serial in etcd that it does not know is a copy's.
	me := s.identity
	me.Token, me.Copy = cmp.Or(me.Token, rand.Text()), false
	me.Serial = max(me.Serial, decode[hostValue](stored).Serial) + 1
	if err := s.disk.SaveIdentity(me); err != nil {
		return refuse.With(ipc.KindInternal, "cannot keep the fleet's records: %v", err)
	}
	s.identity, s.copyRecorded = me, false
	key, record := s.keys.host(s.Name), hostValue{current(), me.Token, me.Serial, s.place, s.Gateway, ipc.Duration(s.Heartbeat), ""}
	reply, err := s.advance(ctx, etcd.Is(key, stored), epochValue{version: current(), Serial: me.Serial, Time: time.Now().UTC()},
		[]etcd.Op{etcd.Get(s.keys.awaited(s.Name)), etcd.Put(key, encode(record)), etcd.Put(s.keys.freed(), rand.Text())})
	if err == nil {
		if s.round = reply.Results[0].Value(); s.round != "" {
			s.freedBy = "" // a fence ends the wait for its host, so this one is from the backup
		}
		s.update(func() { s.record = encode(record) })
	}
	return err
}

func (s *session) catchUp(ctx context.Context) error {
	if s.lostWrites {
		if _, err := s.freeze(ctx, nil); err != nil {
			return err
		}
		s.lostWrites = false
		s.emit(ipc.Event{Type: "fleet.restored", Detail: "etcd has lost writes of this host, so new claims are frozen until every host has re-asserted its own"})
	}
	if err := s.reconcile(ctx); err != nil {
		return err
	}
	if err := s.dropOldFences(ctx); err != nil {
		return err
	}
	var news bool
	s.update(func() { news, s.joined, s.problem = !s.joined, true, nil })
	if s.away = false; news {
		s.emit(ipc.Event{Type: "fleet.joined", Detail: "as host " + s.Name})
	}
	return nil
}

// stayOut is for a directory that is refused the name. It writes nothing to etcd,
// stops whatever it runs without a claim, and forgets the claims that have ended,
// so that it can take another name. If it is admitted after all, etcd lists them.
func (s *session) stayOut(ctx context.Context, verdict admission, seenBeating bool) error {
	if seenBeating {
		// It stays out when the other falls silent, which proves nothing.
		s.identity.Copy = true
	}
	if s.identity.Copy && !s.copyRecorded {
		s.copyRecorded = s.disk.SaveIdentity(s.identity) == nil
	}
	for _, id := range locked(s.Member, func() []string { return sorted(s.released) }) {
		s.forget(id)
	}
	stored, err := s.values(ctx, s.keys.claim, locked(s.Member, func() []string { return sorted(s.claims) }))
	s.update(func() {
		for id, value := range stored {
			if c := s.claims[id]; c.standing == held && c.value != value {
				s.giveUp(id, string(verdict))
			}
		}
	})
	return cmp.Or(err, refuse.With(ipc.KindConflict, "cannot join the fleet as %q: %s: set another name in the fleet block, or if that host is gone for good, run `%s`",
		s.Name, verdict, "holdfast fleet attest "+s.Name+" WHY"))
}

// giveUp needs m.mu held.
func (s *session) giveUp(id, why string) {
	s.claims[id].standing, s.claims[id].why = taken, why
	s.askForReview(id)
}

// reconcile compares each claim that this host knows of, or that etcd lists under
// its name, with its key. No earlier write can land meanwhile.
func (s *session) reconcile(ctx context.Context) error {
	listed, err := s.list(ctx, s.keys.held(s.Name, ""))
	if err != nil {
		return err
	}
	// First, since a host stops being awaited only after it has dropped what it does not hold.
	awaited, err := s.list(ctx, s.keys.awaited(""))
	if err != nil {
		return err
	}
	if !s.contestedSince.IsZero() && time.Since(s.contestedSince) > 2*silentBeats*s.Heartbeat {
		awaited = nil // two hosts may each be waiting for the other
	}
	ids := slices.Compact(slices.Sorted(slices.Values(slices.Concat(listed, locked(s.Member, func() []string { return sorted(s.claims) })))))
	stored, err := s.values(ctx, s.keys.claim, ids)
	if err != nil {
		return err
	}
	var repairs []etcd.Op
	intents, contested := map[string]string{}, false
	s.update(func() {
		for _, id := range ids {
			c := s.claims[id]
			if c == nil && decode[claimValue](stored[id]).Host != s.Name {
				repairs = append(repairs, etcd.Delete(s.keys.held(s.Name, id)))
				continue
			}
			if c == nil || !s.made(c) {
				// A restore has brought it back, or its intent is lost, or was copied from another host.
				c = cmp.Or(c, &claim{standing: held})
				c.value = s.newClaim()
				s.claims[id], intents[id] = c, c.value
				s.askForReview(id)
			}
			switch reconcile(c.standing, sight(stored[id], c.value, s.Name, awaited), s.freedBy != "") {
			case reassert:
				repairs = append(repairs, etcd.When(etcd.Is(s.keys.claim(id), stored[id]), s.create(id, c.value)...))
			case adopt:
				c.value = stored[id]
			case giveUp:
				s.giveUp(id, describeLoss(decode[claimValue](stored[id]).Host, s.freedBy))
			case lookSoon:
				contested = true
			case leave:
			}
		}
	})
	for id, value := range intents {
		if err := s.disk.SaveIntent(id, value); err != nil {
			s.emit(ipc.Event{Type: "warning", ID: id, Detail: err.Error()}) // etcd lists it for the next daemon
		}
	}
	if s.unsettled = contested; !contested {
		s.contestedSince = time.Time{}
	} else if s.contestedSince.IsZero() {
		s.contestedSince = time.Now()
	}
	return s.repair(ctx, repairs)
}

func (s *session) repair(ctx context.Context, repairs []etcd.Op) error {
	for batch := range slices.Chunk(repairs, writeBatch) {
		reply, err := s.commit(ctx, batch...)
		if err != nil {
			return err
		}
		if slices.ContainsFunc(reply.Results, func(result etcd.Result) bool { return result.Txn != nil && !result.Txn.Succeeded }) {
			return errStale // someone was quicker
		}
	}
	s.freedBy = ""
	return nil
}

func describeLoss(holder, freedBy string) string {
	switch {
	case holder == "" && freedBy != "":
		return "this host was " + freedBy
	case freedBy == "":
		return fmt.Sprintf("host %q has claimed it", holder)
	}
	return fmt.Sprintf("this host was %s, and host %q has claimed it", freedBy, holder)
}
