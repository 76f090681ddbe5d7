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

// join binds the name to this directory with a new epoch, and then brings etcd and this host into line.
func (s *session) join(ctx context.Context) error {
	s.update(func() {
		s.mustRejoin = false
		s.record = ""
	})
	// A probation begins anew after any failed read, since a silence that this host
	// could not watch shows nothing. So it is put back only if this read succeeds.
	watched := s.probation
	s.probation = probation{}
	results, err := s.read(ctx,
		etcd.Get(s.keys.host(s.Name)), etcd.Get(s.keys.epoch(s.Name)), etcd.Count(s.keys.listing(s.Name, "")), etcd.Get(s.keys.awaited(s.Name)), s.readRoster(), etcd.Get(s.keys.forgotten(s.Name)))
	if err != nil {
		return err
	}
	s.learn(s.parseRoster(results[4])) // It holds for this host even if that is not admitted.
	stored := results[0].Value()
	epoch := results[1].Value()
	record := decode[hostValue](stored)
	onRecord := admit(s.identity, s.place, stored, results[2].Range.Count)
	verdict := onRecord
	if onRecord == afterSilence {
		awaited := results[3].Value() != ""
		watched, verdict = watched.next(epoch, awaited, time.Now(), record.silence())
		if verdict == afterSilence {
			s.probation = watched
			// A refusal claims nothing, so a gateway need not wait to learn where an ID is.
			if _, err := s.screen(ctx); err != nil {
				return err
			}
			return refuse.With(ipc.KindUnavailable, "after a reboot, host %q waits %s to be sure that no clone of it has the name: try again",
				s.Name, duration.Format(record.silence()))
		}
	}
	if verdict != admitted {
		return s.stayOut(ctx, verdict, onRecord == afterSilence)
	}
	if forgotten := stored == "" && results[5].Value() != ""; !forgotten && rolledBack(s.acknowledged, record, decode[epochValue](epoch)) {
		s.lostWrites = true
		s.update(func() { s.beats.revisions = nil })
	} else {
		s.freedBy = cmp.Or(record.Freed, s.freedBy)
	}
	if err := s.bindName(ctx, stored, decode[epochValue](epoch)); err != nil {
		if errors.Is(err, etcd.ErrFull) && onRecord == admitted {
			s.deliverAtQuota(ctx)
		}
		return err
	}
	return s.catchUp(ctx)
}

// bindName writes this directory into the name's record, and begins a new epoch. It
// fails unless the record is still stored, the value on which the directory was admitted.
func (s *session) bindName(ctx context.Context, stored string, last epochValue) error {
	// The disk learns a serial before etcd does, so a higher one in etcd is a copy's.
	me := s.identity
	me.Token = cmp.Or(me.Token, rand.Text())
	me.Copy = false
	me.Boot = s.place.Boot
	before := decode[hostValue](stored)
	me.Serial = max(me.Serial, before.Serial) + 1
	record := hostValue{version: thisVersion(), Token: me.Token, Place: s.place, Gateway: s.Gateway, Heartbeat: ipc.Duration(s.Heartbeat), Protocol: protocol}
	epoch := epochValue{version: thisVersion(), Time: time.Now().UTC()}
	switch err := s.disk.SaveIdentity(me); {
	case err == nil:
		s.identity = me
		s.copySaved = false
	case before.Token == s.identity.Token && before.Serial <= s.identity.Serial && before.Place == s.place && !s.identity.Copy:
		// A full disk must not silence a healthy host. This directory has joined in this
		// boot, so it keeps its serial. Its record and its epoch are new all the same.
		record.Nonce = rand.Text()
		epoch.Writes = max(last.Writes, s.acknowledged.Writes) + 1
	default:
		return refuse.With(ipc.KindInternal, "cannot keep the fleet's records: %v", err)
	}
	record.Serial, epoch.Serial = s.identity.Serial, s.identity.Serial
	key := s.keys.host(s.Name)
	reply, err := s.advance(ctx, etcd.Is(key, stored), epoch,
		[]etcd.Op{etcd.Get(s.keys.awaited(s.Name)), etcd.Put(key, encode(record)), etcd.Put(s.keys.lastRelease(), rand.Text()), etcd.Delete(s.keys.forgotten(s.Name))})
	if err != nil {
		return err
	}
	s.round = reply.Results[0].Value()
	if s.round != "" {
		// A host that is freed stops being awaited. This one still is, so any word that
		// it was freed came back with the backup, and its later claims stand.
		s.freedBy = ""
	}
	s.update(func() { s.record = encode(record) })
	return nil
}

// catchUp acts on all that has happened while this host was not joined.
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
	if err := s.syncRoster(ctx); err != nil {
		return err
	}
	var news bool
	s.update(func() {
		news = !s.joined
		s.joined = true
		s.problem = nil
	})
	s.outageReported = false
	if news {
		s.emit(ipc.Event{Type: "fleet.joined", Detail: "as host " + s.Name})
	}
	return nil
}

// stayOut is for a directory that is refused the name. It writes nothing to etcd,
// stops whatever it runs without a claim, and forgets the claims that are released,
// so that it can take another name. If it is admitted after all, etcd lists them.
func (s *session) stayOut(ctx context.Context, verdict admission, seenBeating bool) error {
	if seenBeating {
		// It must stay out even once the original falls silent, since a silent host
		// may still run its IDs.
		s.identity.Copy = true
	}
	if s.identity.Copy && !s.copySaved {
		s.copySaved = s.disk.SaveIdentity(s.identity) == nil
	}
	for _, id := range locked(s.Member, func() []string { return sorted(s.undelivered) }) {
		s.forget(id)
	}
	stored, err := s.values(ctx, s.keys.claim, locked(s.Member, func() []string { return sorted(s.claims) }))
	s.update(func() {
		for id, value := range stored {
			if c := s.claims[id]; c.standing == held && c.value != value {
				s.concede(id, string(verdict))
			}
		}
	})
	return cmp.Or(err, refuse.With(ipc.KindConflict, "cannot join the fleet as %q: %s: set another name in the fleet block, or if that host is gone for good, run `%s`",
		s.Name, verdict, "holdfast fleet attest "+s.Name+" WHY"))
}

// concede notes that a claim is taken, and has the supervisor stop its process. It needs m.mu held.
func (s *session) concede(id, why string) {
	c := s.claims[id]
	c.standing = taken
	c.takenBecause = why
	s.askForReview(id)
}

// reconcile compares each claim that this host knows of, or that etcd lists under
// its name, with its key. It follows a join, so no earlier write of this host can land meanwhile.
func (s *session) reconcile(ctx context.Context) error {
	listed, err := s.list(ctx, s.keys.listing(s.Name, ""))
	if err != nil {
		return err
	}
	// This is read before the claims are. A host stops being awaited only after it has
	// deleted what it does not hold, so a claim that is then found for it is real.
	awaited, err := s.list(ctx, s.keys.awaited(""))
	if err != nil {
		return err
	}
	if !s.contestedSince.IsZero() && time.Since(s.contestedSince) > 2*silentBeats*s.Heartbeat {
		// Two hosts may each be waiting for the other to give way, so in the end etcd decides.
		awaited = nil
	}
	known := locked(s.Member, func() []string { return sorted(s.claims) })
	ids := slices.Compact(slices.Sorted(slices.Values(slices.Concat(listed, known))))
	stored, err := s.values(ctx, s.keys.claim, ids)
	if err != nil {
		return err
	}
	var repairs []etcd.Op
	intents := map[string]string{}
	contested := false
	s.update(func() {
		for _, id := range ids {
			c := s.claims[id]
			if c == nil && decode[claimValue](stored[id]).Host != s.Name {
				repairs = append(repairs, etcd.Delete(s.keys.listing(s.Name, id)))
				continue
			}
			if c == nil || !s.madeHere(c) {
				// A restore has brought the key back, or the intent is lost, or it was copied from
				// another host. The claim counts as held until the supervisor has reviewed it.
				c = cmp.Or(c, &claim{standing: held})
				c.value = s.newClaim()
				s.claims[id] = c
				intents[id] = c.value
				s.askForReview(id)
			}
			switch chooseRemedy(c.standing, sight(stored[id], c.value, s.Name, awaited), s.freedBy != "") {
			case reassert:
				repairs = append(repairs, etcd.When(etcd.Is(s.keys.claim(id), stored[id]), s.create(id, c.value)...))
			case useStored:
				c.value = stored[id]
			case concede:
				s.concede(id, whyTaken(decode[claimValue](stored[id]).Host, s.freedBy))
			case lookSoon:
				contested = true
			case leave:
			}
		}
	})
	for id, value := range intents {
		if err := s.disk.SaveIntent(id, value); err != nil {
			// A warning is enough, since the next daemon also finds the claim in etcd's list.
			s.emit(ipc.Event{Type: "warning", ID: id, Detail: err.Error()})
		}
	}
	if !contested {
		s.contestedSince = time.Time{}
	} else if s.contestedSince.IsZero() {
		s.contestedSince = time.Now()
	}
	return s.repair(ctx, repairs)
}

// repair commits the ops that reconcile has chosen.
func (s *session) repair(ctx context.Context, repairs []etcd.Op) error {
	for batch := range slices.Chunk(repairs, writeBatch) {
		reply, err := s.commit(ctx, batch...)
		if err != nil {
			return err
		}
		if slices.ContainsFunc(reply.Results, func(result etcd.Result) bool { return result.Txn != nil && !result.Txn.Succeeded }) {
			return errRejoin // A key has changed since it was read, so all is compared again.
		}
	}
	s.freedBy = ""
	return nil
}

// whyTaken says why a claim is taken, for the history of the process that is stopped.
func whyTaken(holder, freedBy string) string {
	switch {
	case holder == "" && freedBy != "":
		return "this host was " + freedBy
	case freedBy == "":
		return fmt.Sprintf("host %q has claimed it", holder)
	}
	return fmt.Sprintf("this host was %s, and host %q has claimed it", freedBy, holder)
}
