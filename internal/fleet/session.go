package fleet

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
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
	// failures counts the joins since the last heartbeat, and downSince is the first.
	failures  int
	downSince time.Time
	// away is true once the loss of etcd has been reported.
	away      bool
	probation probation
	// copyRecorded is true once the disk knows that this directory is a copy.
	copyRecorded bool
	// contestedSince is when a claim was first found with a host that is awaited.
	contestedSince time.Time
	// unsettled is true while some claim is, and round is this host's awaited key at its join.
	unsettled bool
	round     string
	sinceLook int
	// retryFence is when a host may next be fenced unasked.
	retryFence map[string]time.Time
}

// patience is how long a caller waits for etcd: enough to get past two members that are down.
func (v *view) patience() time.Duration { return Timeout(v.Heartbeat) * 5 / 2 }

var errStale = errors.New("this host must join again")

func (s *session) run(ctx context.Context) {
	for ; ; s.failures++ {
		err := s.join(ctx)
		if err == nil {
			err = s.serve(ctx)
		}
		if ctx.Err() != nil {
			return
		}
		s.lose(err)
		sleep.UnlessWoken(ctx, min(5*time.Millisecond<<min(s.failures, 20), s.Heartbeat), s.wake)
	}
}

// lose notes a failure. Callers wait out one that may pass, such as an election.
func (s *session) lose(err error) {
	if s.downSince.IsZero() {
		s.downSince = time.Now()
	}
	if errors.Is(err, errStale) {
		return
	}
	_, explained := errors.AsType[*ipc.Error](err)
	lasting := explained || errors.Is(err, etcd.ErrRefused) || errors.Is(err, etcd.ErrFull) || time.Since(s.downSince) > s.patience()
	err = unavailable(err)
	var news bool
	s.update(func() {
		news = !s.away || explained && (s.problem == nil || s.problem.Error() != err.Error())
		if s.joined, s.problem = false, err; lasting {
			for _, wanted := range s.requests {
				s.answer(wanted, 0, err)
			}
		}
	})
	if s.away = true; news {
		s.emit(ipc.Event{Type: "fleet.disconnected", Detail: err.Error()})
	}
}

// serve returns at the first failure.
func (s *session) serve(ctx context.Context) error {
	for due := time.Now(); ctx.Err() == nil; sleep.UnlessWoken(ctx, time.Until(due), s.wake) {
		if locked(s.Member, func() bool { return s.stale }) {
			return errStale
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
	}
	return ctx.Err()
}

// commit runs ops only if no other write has been applied since this host's last.
func (s *session) commit(ctx context.Context, ops ...etcd.Op) (etcd.Reply, error) {
	next := epochValue{version: current(), Serial: s.acknowledged.Serial, Writes: s.acknowledged.Writes + 1, Time: time.Now().UTC()}
	return s.advance(ctx, etcd.Is(s.keys.epoch(s.Name), s.epoch), next, ops)
}

func (s *session) advance(ctx context.Context, condition etcd.Condition, next epochValue, ops []etcd.Op) (etcd.Reply, error) {
	epoch := encode(next)
	reply, err := s.Store.Txn(ctx, etcd.Txn{If: []etcd.Condition{condition}, Then: append(slices.Clip(ops), etcd.Put(s.keys.epoch(s.Name), epoch))})
	if err == nil && !reply.Succeeded {
		err = errStale
	}
	if err == nil {
		s.epoch, s.acknowledged = epoch, next
	}
	return reply, err
}

// beat writes the heartbeat, and does what is due with each.
func (s *session) beat(ctx context.Context) error {
	reply, err := s.commit(ctx, etcd.Get(s.keys.awaited(s.Name)), etcd.Count(s.keys.awaited("")), etcd.Get(s.keys.freed()))
	if err != nil {
		return err
	}
	round, awaited, freed := reply.Results[0].Value(), reply.Results[1].Range.Count, reply.Results[2].Value()
	var busy bool
	s.update(func() {
		s.beats = s.beats.add(reply.Header.Revision, time.Now(), s.FenceAfter)
		s.counts.Awaited, busy = awaited, len(s.unreviewed)+len(s.released) > 0
	})
	s.failures, s.downSince = 0, time.Time{}
	switch {
	case round != "" && round != s.round:
		return errStale
	case s.unsettled:
		err = s.reconcile(ctx)
	case round != "" && !busy:
		// etcd now has all that this host holds, and nothing that it does not.
		if err = s.raiseBase(ctx, s.identity.Ceiling); err == nil {
			_, err = s.commit(ctx, etcd.When(etcd.Is(s.keys.awaited(s.Name), round), etcd.Delete(s.keys.awaited(s.Name))))
		}
	case awaited == 0:
		err = s.wakeStandbys(ctx, freed)
	}
	if s.sinceLook++; err == nil && s.sinceLook >= silentBeats {
		s.sinceLook, err = 0, s.lookAround(ctx)
	}
	return err
}

// wakeStandbys looks at the IDs that are waited for, if anything has been released.
func (s *session) wakeStandbys(ctx context.Context, freed string) error {
	var due []*standby
	var ids []string
	s.update(func() {
		for waiting := range s.standbys {
			if waiting.checked == nil || *waiting.checked != freed {
				due, ids = append(due, waiting), append(ids, waiting.id)
			}
		}
	})
	stored, err := s.values(ctx, s.keys.claim, ids)
	if err != nil {
		return err
	}
	for _, waiting := range due {
		if waiting.checked = &freed; stored[waiting.id] == "" || decode[claimValue](stored[waiting.id]).Host != waiting.holder {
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
