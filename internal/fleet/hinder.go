package fleet

import (
	"context"
	"fmt"

	"github.com/holdfast/holdfast/ipc"
)

// Purpose is what a claim is for. Each gets past one more obstacle than the one before.
type Purpose uint8

const (
	// Serve is a start of the ID's own command.
	Serve Purpose = iota
	// Exec may take an ID that is disabled, as its backup does.
	Exec
	// Tend is for a move or a removal, which a cordoned host may do too.
	Tend
	// Override is for an operator who has a better home for the ID than the one on record.
	Override
)

// Terms say what is asked of a claim.
type Terms struct {
	Purpose Purpose
	// After is a generation that the claim's must be above.
	After uint64
	// Existing refuses an ID that the fleet knows to have never run.
	Existing bool
	// Anywhere is as in an ipc.EnsureRequest.
	Anywhere bool
	// Restarts is true of the second half of a restart that has stopped something, and Ordered of an attempt that
	// carries out an order. Neither brings a new ID to a cordoned host.
	Restarts, Ordered bool
}

// Obstacle is why a host may not claim an ID.
type Obstacle string

// The first four name another host.
const (
	Held     Obstacle = "held"
	Home     Obstacle = "home"
	Expected Obstacle = "expected"
	Room     Obstacle = "room"
	// Replaced is for a home whose name has passed to this state directory from another, as after a reinstall.
	Replaced Obstacle = "replaced"
	Disabled Obstacle = "disabled"
	Cordoned Obstacle = "cordoned"
	Unknown  Obstacle = "unknown"
)

// Refusal is the error of a claim that has met an obstacle.
type Refusal struct {
	Obstacle Obstacle
	// Host has a Name only if the ID is to be had there.
	Host     Host
	Disabled *ipc.Disabled
}

func (r *Refusal) Error() string {
	return fmt.Sprintf("the fleet refuses it (%s %s)", r.Obstacle, r.Host.Name)
}

// Mark is what Standby waits to see change. It is "" for an obstacle that may end with no word to the fleet.
func (r *Refusal) Mark() string {
	if r == nil || r.Obstacle == Expected || r.Obstacle == Room || r.Obstacle == Unknown {
		return ""
	}
	return string(r.Obstacle) + " " + r.Host.Name
}

// home is "" until every host has told of the data that it has.
func (f facts) home() string {
	if f.service.Local && f.service.inForce() {
		return f.memory.Host
	}
	return ""
}

// hinder returns what stands between a host and an ID's claim, or nil.
func hinder(terms Terms, f facts) *Refusal {
	at := func(obstacle Obstacle, host string) *Refusal {
		return &Refusal{Obstacle: obstacle, Host: Host{Name: host}}
	}
	lastHere := f.memory.Host == f.me
	stays := f.home() == f.me || terms.Restarts || terms.Ordered && lastHere
	switch {
	case f.holder != "" && f.holder != f.me:
		return at(Held, f.holder)
	case terms.Purpose < Exec && f.memory.Disabled != nil:
		return &Refusal{Obstacle: Disabled, Disabled: f.memory.Disabled}
	case terms.Purpose < Override && f.home() != "" && !lastHere:
		return at(Home, f.home())
	case terms.Purpose < Override && f.home() != "" && f.memory.Directory != "" && f.memory.Directory != f.directory:
		return at(Replaced, f.me)
	case terms.Purpose >= Tend:
		return nil
	case terms.Existing && f.service.inForce() && f.memory.Host == "" && !f.frozen:
		return &Refusal{Obstacle: Unknown}
	case f.memory.Expected && !lastHere:
		return at(Expected, f.memory.Host)
	case f.cordoned && !stays:
		return &Refusal{Obstacle: Cordoned}
	}
	return nil
}

// fillIn adds the status of the hosts that refusals name. It passes over any that are nil.
func (m *Member) fillIn(ctx context.Context, v *view, refusals ...*Refusal) error {
	byHost := map[string][]*Refusal{}
	for _, r := range refusals {
		if r != nil && r.Host.Name != "" {
			byHost[r.Host.Name] = append(byHost[r.Host.Name], r)
		}
	}
	hosts, err := m.describe(ctx, v, sorted(byHost), false)
	for _, h := range hosts {
		for _, r := range byHost[h.Name] {
			r.Host = h.Host
		}
	}
	return err
}

// screen answers those of some asks that meet an obstacle, and returns the others.
// It only reads, so a refusal costs no write to etcd or to the disk.
func (s *session) screen(ctx context.Context) (passed []*ask, _ error) {
	asks := s.unscreened()
	ids := make([]string, len(asks))
	for i, wanted := range asks {
		ids[i] = wanted.id
	}
	all, err := s.gather(ctx, ids)
	if err != nil {
		return nil, err
	}
	refusals := make([]*Refusal, len(asks))
	for i, wanted := range asks {
		wanted.facts = all[wanted.id]
		refusals[i] = hinder(wanted.terms, wanted.facts)
		if home := wanted.facts.home(); wanted.late && home != "" && home != s.Name {
			s.update(func() { wanted.stray = &Refusal{Obstacle: Home, Host: Host{Name: home, State: Alive}} })
		}
	}
	if err := s.fillIn(ctx, s.view, refusals...); err != nil {
		return nil, err
	}
	rooms := placer{session: s}
	for i, wanted := range asks {
		refusal, f := refusals[i], wanted.facts
		if refusal != nil && refusal.Obstacle == Expected && (refusal.Host.State != Alive || refusal.Host.Cordoned) {
			f.memory.Expected = false // Its data is shared, so it need not wait for a host that may never take it.
			refusal = hinder(wanted.terms, f)
		}
		if refusal == nil || refusal.Obstacle != Held {
			if unreadable := f.unreadable(wanted.id); unreadable != nil {
				s.update(func() { s.answer(wanted, Grant{}, unreadable) })
				continue
			}
			if s.park(wanted) {
				continue
			}
		}
		if refusal, err = rooms.place(ctx, wanted, refusal); err != nil {
			return nil, err
		}
		if refusal != nil {
			s.update(func() { s.answer(wanted, Grant{}, refusal) })
		} else {
			passed = append(passed, wanted)
		}
	}
	return passed, nil
}

// unscreened returns a batch of the asks that are not parked.
func (s *session) unscreened() []*ask {
	s.mu.Lock()
	defer s.mu.Unlock()
	var batch []*ask
	for _, wanted := range s.asks {
		if len(batch) == writeBatch {
			signal(s.wake)
			break
		}
		if wanted.parked == nil {
			batch = append(batch, wanted)
		}
	}
	return batch
}
