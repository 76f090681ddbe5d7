package fleet

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/ipc"
)

// session speaks for a Member under one view. Only its goroutine touches its fields.
type session struct {
	*Member
	*view
	work sync.WaitGroup

	// epoch is the value that the next write expects to find.
	epoch string
	// failures counts the attempts to join since the last heartbeat, and downSince is
	// the time of the first failure among them.
	failures  int
	downSince time.Time
	// outageReported is true once the loss of etcd has been reported.
	outageReported bool
	probation      probation
	// copySaved is true once the disk knows that this directory is a copy.
	copySaved bool
	// contestedSince is when etcd was first found to have one of this host's IDs as an
	// awaited host's. It is zero while there is no such ID.
	contestedSince time.Time
	// round names the freeze that awaited this host when it joined, or is "" if none did.
	round string
	// sinceLook counts the heartbeats since lookAround last ran.
	sinceLook int
	// retryFence has the time at which fence_after may next fence each host.
	retryFence map[string]time.Time
	// lastListed and lastRelease are what the keys of those names were last seen to hold.
	lastListed, lastRelease string
	// waits has the entries that are pending, and anyParked is true if an ask may be waiting for one.
	waits     map[string]wait
	anyParked bool
	// welcoming is true while IDs that have arrived are being started.
	welcoming atomic.Bool
}

// patience is how long a caller waits for etcd: enough to get past two members that are down.
func (v *view) patience() time.Duration { return Timeout(v.Heartbeat) * 5 / 2 }

var errRejoin = errors.New("this host must join again")

// run joins and serves, again after each failure, until ctx ends.
func (s *session) run(ctx context.Context) {
	for {
		err := s.join(ctx)
		if err == nil {
			err = s.serve(ctx)
		}
		if ctx.Err() != nil {
			return
		}
		s.noteFailure(err)
		sleep.UnlessWoken(ctx, min(5*time.Millisecond<<min(s.failures, 20), s.Heartbeat), s.wake)
		s.failures++
	}
}

// noteFailure records why this host is not joined. Open asks are refused only if the failure
// is a lasting one, so that their callers wait out, say, an election in etcd.
func (s *session) noteFailure(err error) {
	if s.downSince.IsZero() {
		s.downSince = time.Now()
	}
	if errors.Is(err, errRejoin) {
		return
	}
	_, explained := errors.AsType[*ipc.Error](err)
	lasting := explained || errors.Is(err, etcd.ErrRefused) || errors.Is(err, etcd.ErrFull) || time.Since(s.downSince) > s.patience()
	err = unavailable(err)
	var news bool
	s.update(func() {
		news = !s.outageReported || explained && (s.problem == nil || s.problem.Error() != err.Error())
		s.joined = false
		s.problem = err
		for _, wanted := range s.asks {
			if lasting && !wanted.late {
				s.answer(wanted, Grant{}, err)
			}
		}
		for _, e := range s.edits {
			if lasting && !e.patient {
				e.answer(err)
			}
		}
	})
	s.outageReported = true
	if news {
		s.emit(ipc.Event{Type: "fleet.disconnected", Detail: err.Error()})
	}
}

// serve sends edits, releases, claims and heartbeats, and returns at the first failure.
func (s *session) serve(ctx context.Context) error {
	due := time.Now()
	for ctx.Err() == nil {
		if locked(s.Member, func() bool { return s.mustRejoin }) {
			return errRejoin
		}
		if s.anyParked || locked(s.Member, func() bool { return s.rosterDue }) {
			if err := s.syncRoster(ctx); err != nil {
				return err
			}
		}
		if err := s.applyEdits(ctx); err != nil {
			return err
		}
		if err := s.deliver(ctx); err != nil {
			return err
		}
		if err := s.acquire(ctx); err != nil {
			return err
		}
		if !time.Now().Before(due) {
			if err := s.beat(ctx); err != nil {
				return err
			}
			due = time.Now().Add(s.Heartbeat)
		}
		pause := time.Until(due)
		if s.anyParked {
			pause = min(pause, rosterPoll)
		}
		sleep.UnlessWoken(ctx, pause, s.wake)
	}
	return ctx.Err()
}

// commit runs ops only if no other write has been applied since this host's last.
func (s *session) commit(ctx context.Context, ops ...etcd.Op) (etcd.Reply, error) {
	next := epochValue{version: thisVersion(), Serial: s.acknowledged.Serial, Writes: s.acknowledged.Writes + 1, Time: time.Now().UTC()}
	return s.advance(ctx, etcd.Is(s.keys.epoch(s.Name), s.epoch), next, ops)
}

// advance runs ops and writes the next epoch, in one step, if the condition holds.
func (s *session) advance(ctx context.Context, condition etcd.Condition, next epochValue, ops []etcd.Op) (etcd.Reply, error) {
	epoch := encode(next)
	reply, err := s.Store.Txn(ctx, etcd.Txn{If: []etcd.Condition{condition}, Then: append(slices.Clip(ops), etcd.Put(s.keys.epoch(s.Name), epoch))})
	if err == nil && !reply.Succeeded {
		err = errRejoin
	}
	if err == nil {
		s.epoch = epoch
		s.acknowledged = next
	}
	return reply, err
}

// beat writes the heartbeat, and does what is due with each.
func (s *session) beat(ctx context.Context) error {
	reply, err := s.commit(ctx, etcd.Get(s.keys.awaited(s.Name)), etcd.Count(s.keys.awaited("")), etcd.Get(s.keys.lastRelease()),
		etcd.Get(s.keys.lastListed()), etcd.Page(s.keys.arrival(s.Name, ""), "", readBatch))
	if err != nil {
		return err
	}
	round := reply.Results[0].Value()
	awaited := reply.Results[1].Range.Count
	lastRelease := reply.Results[2].Value()
	var busy bool
	s.update(func() {
		s.beats = s.beats.add(reply.Header.Revision, time.Now(), s.FenceAfter)
		s.counts.Awaited = awaited
		busy = len(s.unreviewed)+len(s.undelivered) > 0 || s.surveyedRound != round
	})
	s.failures = 0
	s.downSince = time.Time{}
	if reply.Results[3].Value() != s.lastListed || len(s.waits) > 0 || s.rosterUnsaved {
		if err := s.syncRoster(ctx); err != nil {
			return err
		}
	}
	s.retryLate(lastRelease != s.lastRelease)
	s.lastRelease = lastRelease
	s.welcome(ctx, reply.Results[4].Range.Pairs)
	switch {
	case round != "" && round != s.round:
		return errRejoin // A freeze has begun since the join, so the claims must be re-asserted.
	case !s.contestedSince.IsZero():
		err = s.reconcile(ctx)
	case round != "" && !busy:
		// etcd now has all that this host holds and nothing else of it, so the host need
		// not be awaited. The base goes first, so that no generation is given out twice.
		if err = s.raiseBase(ctx, s.identity.Ceiling); err == nil {
			_, err = s.commit(ctx, etcd.When(etcd.Is(s.keys.awaited(s.Name), round), etcd.Delete(s.keys.awaited(s.Name))))
		}
	case awaited == 0:
		err = s.wakeStandbys(ctx, lastRelease)
	}
	s.sinceLook++
	if err != nil || s.sinceLook < silentBeats {
		return err
	}
	s.sinceLook = 0
	return s.lookAround(ctx)
}

// wakeStandbys ends each Standby whose obstacle has changed. It reads an ID only if
// something has been released since it last did.
func (s *session) wakeStandbys(ctx context.Context, lastRelease string) error {
	var due []*standby
	var ids []string
	s.update(func() {
		for waiting := range s.standbys {
			if waiting.checked == nil || *waiting.checked != lastRelease {
				due = append(due, waiting)
				ids = append(ids, waiting.id)
			}
		}
	})
	all, err := s.gather(ctx, ids)
	if err != nil {
		return err
	}
	for _, waiting := range due {
		waiting.checked = &lastRelease
		if mark := hinder(Terms{}, all[waiting.id]).Mark(); mark == "" || mark != waiting.mark {
			waiting.done()
		}
	}
	return nil
}

// raiseBase makes every later generation higher than floor.
func (s *session) raiseBase(ctx context.Context, floor uint64) error {
	for {
		results, err := s.read(ctx, etcd.Get(s.keys.base()))
		if err != nil {
			return err
		}
		if base, err := parseBase(results[0].Value()); err != nil || base >= floor {
			return err
		}
		if _, err := s.commit(ctx, etcd.When(etcd.Is(s.keys.base(), results[0].Value()), etcd.Put(s.keys.base(), fmt.Sprint(floor)))); err != nil {
			return err
		}
	}
}
