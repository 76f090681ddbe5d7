package seats

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
)

// ErrAtCapacity is why Take refuses.
var ErrAtCapacity = errors.New("its service is at max_instances")

// Take returns once the seat counts towards limit, where 0 is none. At the cap it
// waits, for at most patience, for an instance that can be stopped, and then for its end.
func (seat *Seat) Take(ctx context.Context, limit int, patience time.Duration) error {
	if limit > 0 {
		if err := seat.all.config.AwaitSweep(ctx); err != nil {
			return err
		}
	}
	arrived := time.Now()
	for {
		full, taken := seat.tryTake(limit)
		if taken {
			return nil
		}
		// Newcomers search one at a time, so that each eviction knows of the last.
		if err := full.evicting.Enter(ctx, 1); err != nil {
			return err
		}
		leaving, err := seat.search(ctx, limit, arrived, patience)
		full.evicting.Leave()
		if leaving == nil {
			return err
		}
		err = leaving.Child.AwaitSettled(ctx)
		if taken := seat.collect(leaving, limit); taken || err != nil {
			return err
		}
	}
}

// search reserves a seat whose child is stopping. It returns neither that nor an
// error if a seat has come free by itself, and has been taken.
func (seat *Seat) search(ctx context.Context, limit int, arrived time.Time, patience time.Duration) (*Seat, error) {
	for {
		if _, taken := seat.tryTake(limit); taken {
			return nil, nil
		}
		others, moved := seat.unpromised()
		mayWait := func() bool { return keepsWaiting(time.Since(arrived), time.Since(moved), patience) }
		leaving, soon := seat.reserveOne(ctx, others, mayWait)
		if leaving != nil {
			return leaving, nil
		}
		if !soon || !mayWait() {
			return nil, fmt.Errorf("%w, %d, and no instance can be stopped for it: stop one, or raise the cap", ErrAtCapacity, limit)
		}
		if err := sleep.For(ctx, 20*time.Millisecond); err != nil {
			return nil, err
		}
	}
}

// reserveOne prefers a child that is stopping anyway to an eviction. If there is
// none of either, soon says whether another search may find one.
func (seat *Seat) reserveOne(ctx context.Context, others map[string]*Seat, mayWait func() bool) (leaving *Seat, soon bool) {
	var evictable []string
	for id, other := range others {
		if other.Child == nil {
			soon = true // It is kept for a restart, which is about to take it or to give it up.
			continue
		}
		switch state := other.Child.State(); {
		case state.Phase() == idstate.Stopping && state.Cause() != idstate.Restart:
			if seat.reserve(other) {
				return other, false
			}
			soon = true
		case state.Serving() && other.Idles:
			evictable = append(evictable, id)
		case state.Phase() == idstate.Dormant, !state.Settled() && state.Wanted() && other.Idles:
			soon = true
		}
	}
	evicted, evictableSoon := seat.all.config.Evict(ctx, evictable, mayWait, func(id string) bool { return seat.reserve(others[id]) })
	return others[evicted], soon || evictableSoon
}

// keepsWaiting reports whether a start at the cap should wait for an instance
// that may soon be evictable. It does while the seats keep changing hands.
func keepsWaiting(waited, sinceMove, patience time.Duration) bool {
	const standstill = 3 * time.Second
	return waited < patience && min(waited, sinceMove) < standstill
}

// QueueToStart holds a taken seat back until fewer than limit of its service are
// starting, where 0 is no limit. It then counts as starting until DoneStarting.
func (seat *Seat) QueueToStart(ctx context.Context, limit int) error {
	if limit > 0 {
		if err := seat.all.config.AwaitSweep(ctx); err != nil {
			return err
		}
	}
	mine, _ := seat.tryTake(0)
	if err := mine.starting.Enter(ctx, limit); err != nil {
		return err
	}
	seat.starting = &mine.starting
	return nil
}

// DoneStarting lets the next one start. It may be called again.
func (seat *Seat) DoneStarting() {
	if seat.starting != nil {
		seat.starting.Leave()
		seat.starting = nil
	}
}
