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

// Terms says how long a newcomer waits at the cap.
type Terms struct {
	// Limit is max_instances, or 0 for none.
	Limit int
	// Patience is for an instance that is about to be evictable, and Queue for any.
	Patience, Queue time.Duration
	// LimitNow is asked by one who has a Queue, since a reload may come during so long a wait.
	LimitNow func() int
}

// Take returns once the seat counts towards the limit. At the cap it waits, in
// the order of arrival, for an instance that can be stopped, and then for its end.
func (seat *Seat) Take(ctx context.Context, terms Terms) error {
	if terms.Limit > 0 {
		if err := seat.all.config.AwaitSweep(ctx); err != nil {
			return err
		}
	}
	n := &newcomer{Seat: seat, Terms: terms, arrived: time.Now()}
	for {
		full, taken := seat.tryTake(n.Limit, arriving)
		if taken {
			return nil
		}
		n.full = full
		leaving, err := n.waitInLine(ctx)
		if leaving == nil {
			return err
		}
		err = leaving.Child.AwaitSettled(ctx)
		if taken := seat.collect(leaving, n.Limit); taken || err != nil {
			return err
		}
	}
}

// newcomer is a seat that waits in the line of a full pool.
type newcomer struct {
	*Seat
	Terms
	full    *pool
	arrived time.Time
}

// waitInLine reserves a seat whose child is stopping. It returns neither that nor an
// error if a seat has come free by itself, and has been taken.
func (n *newcomer) waitInLine(ctx context.Context) (*Seat, error) {
	defer n.leaveLine(n.full)
	// Newcomers search one at a time, so that each eviction knows of the last.
	if err := n.full.evicting.Enter(ctx, 1); err != nil {
		return nil, err
	}
	defer n.full.evicting.Leave()
	for shed := false; ; {
		if n.Queue > 0 {
			n.Limit = n.LimitNow()
		}
		if _, taken := n.tryTake(n.Limit, inTurn); taken {
			return nil, nil
		}
		// Nobody is refused on a look that may have seen only a gateway's unused connections.
		shed = shed || !n.mayWait()
		if shed {
			n.all.config.Shed(ctx, n.Service)
		}
		leaving, found := n.reserveOne(ctx)
		if leaving != nil {
			return leaving, nil
		}
		shed = found == inUse && !shed && n.mayWait()
		if shed {
			continue
		}
		pause, waits := n.pause(found)
		if !waits {
			return nil, n.refusal()
		}
		if err := sleep.For(ctx, pause); err != nil {
			return nil, err
		}
	}
}

// prospect is the best that a search has found, short of a seat. The zero prospect is none.
type prospect uint8

const (
	// inUse is an instance that could be evicted if nothing used it.
	inUse prospect = iota + 1
	// soon is an instance that may be evictable in a moment.
	soon
	// moving is a seat on its way to another newcomer, which may be evictable after that.
	moving
)

// reserveOne prefers a child that is stopping anyway to an eviction.
func (n *newcomer) reserveOne(ctx context.Context) (leaving *Seat, found prospect) {
	others, passing := n.unpromised()
	if passing {
		found = moving
	}
	var evictable []string
	for id, other := range others {
		if other.Child == nil {
			found = max(found, soon) // It is kept for a restart, which is about to take it or to give it up.
			continue
		}
		switch state := other.Child.State(); {
		case state.Phase() == idstate.Stopping && state.Cause() != idstate.Restart:
			if n.reserve(other) {
				return other, found
			}
			found = max(found, soon)
		case state.Serving() && other.Idles:
			evictable = append(evictable, id)
			found = max(found, inUse)
		case state.Phase() == idstate.Dormant:
			found = max(found, soon)
		case !state.Settled() && state.Wanted() && other.Idles:
			found = moving
		}
	}
	evicted, evictableSoon := n.all.config.Evict(ctx, evictable, n.mayWait, func(id string) bool { return n.reserve(others[id]) })
	if evictableSoon {
		found = max(found, soon)
	}
	return others[evicted], found
}

// mayWait reports whether there is time for more, such as another busy_check.
func (n *newcomer) mayWait() bool {
	_, waits := n.pause(soon)
	return waits
}

// pause says whether to search again, and after how long.
func (n *newcomer) pause(found prospect) (_ time.Duration, waits bool) {
	const (
		// briefRequest is waited for, so that one which happens to be open refuses nobody.
		briefRequest = 100 * time.Millisecond
		standstill   = 3 * time.Second
	)
	waited, moved := time.Since(n.arrived), n.lastMove(n.full, found == moving)
	// Whoever has been seated since this one came is likely to be serving the request that woke it.
	hopeful := found >= soon || found == inUse && (moved.After(n.arrived) || waited < briefRequest)
	if hopeful && waited < n.Patience && min(waited, time.Since(moved)) < standstill {
		return 20 * time.Millisecond, true
	}
	return min(200*time.Millisecond, n.Queue-waited), waited < n.Queue
}

func (n *newcomer) refusal() error {
	if n.Queue > 0 {
		return fmt.Errorf("%w, %d, and no instance could be stopped for it within queue_timeout: try again, or raise either", ErrAtCapacity, n.Limit)
	}
	return fmt.Errorf("%w, %d, and no instance can be stopped for it: stop one, raise the cap, or set queue_timeout", ErrAtCapacity, n.Limit)
}

// QueueToStart holds a taken seat back until fewer than limit of its service are
// starting, where 0 is no limit. It then counts as starting until DoneStarting.
func (seat *Seat) QueueToStart(ctx context.Context, limit int) error {
	if limit > 0 {
		if err := seat.all.config.AwaitSweep(ctx); err != nil {
			return err
		}
	}
	mine, _ := seat.tryTake(0, inTurn)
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
