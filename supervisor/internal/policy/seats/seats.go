// Package seats keeps a service within its max_instances and max_starting.
//
// Each ID that is held has a seat, in whatever state it is. At the cap, a newcomer
// has an unused instance stopped, and gets its seat only once that has left it.
package seats

import (
	"context"
	"math"
	"sync"
	"time"

	"github.com/holdfast/holdfast/supervisor/internal/idstate"
	"github.com/holdfast/holdfast/supervisor/internal/turnstile"
)

// Child is all that this package can learn of a child.
type Child interface {
	State() idstate.State
	// AwaitSettled returns once the child's State is.
	AwaitSettled(context.Context) error
}

// Config is what Seats needs of its supervisor.
type Config struct {
	// Evict is the method of idle.Watch.
	Evict func(ctx context.Context, ids []string, mayWait func() bool, reserve func(id string) bool) (evicted string, soon bool)
	// Shed has the gateways close their unused connections, which would pass for use.
	Shed func(ctx context.Context, service string)
	// AwaitSweep returns once every ID of an earlier daemon has been counted.
	AwaitSweep func(context.Context) error
}

// Seats has those of all services. It never calls a Child under its mutex.
type Seats struct {
	config Config

	mu    sync.Mutex
	pools map[string]*pool
	// seats has those that are taken, by ID. Most IDs are a service of their own, so a map for each would be costly.
	seats map[string]*Seat
	// unloaded counts, for each service, the IDs that could not be taken over, and
	// so may be live. With unlisted, it is not even known which there are.
	unloaded map[string]int
	unlisted bool
}

// pool is what the taken seats of one service share.
type pool struct {
	// count is of those seats, and waiting of the newcomers that are in line for one.
	count, waiting int
	// moved is when a seat was last taken, given up, or seen on its way to a newcomer.
	moved              time.Time
	starting, evicting turnstile.Turnstile
}

// Occupant is the life that a seat is for.
type Occupant struct {
	Service, ID string
	Child       Child
	// Idles is true if it has an idle timeout, without which it is never evicted.
	Idles bool
}

// Seat is one life's place under the caps. Its methods are for that life's monitor.
type Seat struct {
	Occupant
	all *Seats
	// starting is the queue that it has passed, while it counts as starting.
	starting *turnstile.Turnstile
	// promisedTo takes this seat's place when it is left. Seats.mu guards it.
	promisedTo *Seat
}

// New returns Seats of which none is taken.
func New(config Config) *Seats {
	return &Seats{config: config, pools: map[string]*pool{}, seats: map[string]*Seat{}}
}

// For returns a seat that counts once Take or Adopt has been called.
func (s *Seats) For(occupant Occupant) *Seat { return &Seat{Occupant: occupant, all: s} }

// NoteSweep replaces what is known of the IDs that could not be taken over.
func (s *Seats) NoteSweep(unloaded map[string]int, unlisted bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unloaded, s.unlisted = unloaded, unlisted
}

// Keep saves the seat of a serving child for the next life of its ID, until giveUp is called.
func (s *Seats) Keep(service, id string) (giveUp func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	kept := s.seats[id]
	standIn := s.For(Occupant{Service: service, ID: id, Idles: kept.Idles})
	kept.promisedTo = standIn
	return func() {
		standIn.collect(kept, 0)
		standIn.Leave()
	}
}

// Adopt counts a life that exists already, whatever the caps.
func (seat *Seat) Adopt(starting bool) {
	mine, _ := seat.tryTake(0, inTurn)
	if starting {
		seat.starting = &mine.starting
		seat.starting.Push()
	}
}

// standing is a newcomer's place in the line.
type standing bool

const (
	arriving standing = false
	inTurn   standing = true
)

// tryTake takes the seat that is kept for the ID, or else a new one if fewer than limit are taken. 0 is no limit.
// One who is arriving overtakes nobody, and without a seat is counted as waiting until leaveLine.
func (seat *Seat) tryTake(limit int, place standing) (_ *pool, taken bool) {
	s := seat.all
	s.mu.Lock()
	defer s.mu.Unlock()
	mine := s.pools[seat.Service]
	if mine == nil {
		mine = &pool{}
		s.pools[seat.Service] = mine
	}
	if s.seats[seat.ID] == nil {
		if limit > 0 && (s.taken(seat.Service, mine) >= limit || place == arriving && mine.waiting > 0) {
			if place == arriving {
				mine.waiting++
			}
			return mine, false
		}
		mine.count++
		mine.moved = time.Now()
	}
	s.seats[seat.ID] = seat
	return mine, true
}

func (seat *Seat) leaveLine(mine *pool) {
	seat.all.mu.Lock()
	defer seat.all.mu.Unlock()
	mine.waiting--
	seat.forgetIfEmpty(mine)
}

// forgetIfEmpty needs Seats.mu held.
func (seat *Seat) forgetIfEmpty(mine *pool) {
	if mine.count == 0 && mine.waiting == 0 {
		delete(seat.all.pools, seat.Service)
	}
}

// taken needs s.mu held.
func (s *Seats) taken(service string, of *pool) int {
	if s.unlisted {
		return math.MaxInt
	}
	return of.count + s.unloaded[service]
}

// pool is nil unless the seat is taken. It needs Seats.mu held.
func (seat *Seat) pool() *pool {
	if seat.all.seats[seat.ID] == seat {
		return seat.all.pools[seat.Service]
	}
	return nil
}

// unpromised lists the seats of the service that nobody is waiting for. Passing is true
// if another is promised to a newcomer that could be evicted in its turn.
func (seat *Seat) unpromised() (others map[string]*Seat, passing bool) {
	seat.all.mu.Lock()
	defer seat.all.mu.Unlock()
	others = map[string]*Seat{}
	for id, other := range seat.all.seats {
		switch {
		case other.Service != seat.Service:
		case other.promisedTo == nil:
			others[id] = other
		default:
			passing = passing || other.promisedTo.Idles
		}
	}
	return others, passing
}

// lastMove is when the service's seats were last seen to change hands, which with moving is now.
func (seat *Seat) lastMove(mine *pool, moving bool) time.Time {
	seat.all.mu.Lock()
	defer seat.all.mu.Unlock()
	if moving {
		mine.moved = time.Now()
	}
	return mine.moved
}

// reserve makes this seat the next in the place of another, unless that has been left or promised.
func (seat *Seat) reserve(other *Seat) bool {
	seat.all.mu.Lock()
	defer seat.all.mu.Unlock()
	if other.pool() == nil || other.promisedTo != nil {
		return false
	}
	other.promisedTo = seat
	return true
}

// collect ends a reservation, and reports whether it has led to a seat within the limit.
func (seat *Seat) collect(other *Seat, limit int) (taken bool) {
	seat.all.mu.Lock()
	defer seat.all.mu.Unlock()
	other.promisedTo = nil
	mine := seat.pool()
	if mine != nil && limit > 0 && seat.all.taken(seat.Service, mine) > limit { // A reload has lowered the cap.
		seat.vacate(mine)
		return false
	}
	return mine != nil
}

// Leave gives up the seat, if it is taken. Nothing of its life may run any more.
func (seat *Seat) Leave() {
	seat.DoneStarting()
	seat.all.mu.Lock()
	defer seat.all.mu.Unlock()
	if mine := seat.pool(); mine != nil {
		seat.vacate(mine)
	}
}

// vacate needs Seats.mu held.
func (seat *Seat) vacate(mine *pool) {
	mine.moved = time.Now()
	delete(seat.all.seats, seat.ID)
	mine.count--
	if next := seat.promisedTo; next != nil {
		if seat.all.seats[next.ID] == nil {
			mine.count++
		}
		seat.all.seats[next.ID] = next
	}
	seat.forgetIfEmpty(mine)
}
