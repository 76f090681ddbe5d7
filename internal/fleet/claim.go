package fleet

import (
	"cmp"
	"context"

	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
)

// Claims is what a supervisor needs of a Member.
type Claims interface {
	Attend(Local)
	Check() error
	HostName() string
	Listed(id string) (Service, error)
	Locate(ctx context.Context, id string) (Whereabouts, error)
	PlanMove(ctx context.Context, id, host string) (Move, error)

	Claim(ctx context.Context, id string, terms Terms) (Grant, error)
	ClaimLate(id string)
	LateClaim(id string) (claimed bool, rival *Refusal)
	Adopt(id string)
	Release(id string, observed release.Event) (released bool)
	Flush(ctx context.Context, id string)
	Taken(id string) (why string)
	Standby(ctx context.Context, id, mark string)

	Settle(ctx context.Context, id string, generation uint64) error
	NoteReady(id string)
	Rehome(ctx context.Context, id string, move Move) error
	Erase(ctx context.Context, id string) error
	Prune(ctx context.Context, id string, seen Memory) error
	Disable(ctx context.Context, id string, mark ipc.Disabled) (before *ipc.Disabled, err error)
	Enable(ctx context.Context, id string) (wasDisabled bool, err error)
}

// Grant is a claim, with what the fleet had of the ID when it was made.
type Grant struct {
	Generation uint64
	Memory     Memory
	// Tracked is true if the fleet remembers the IDs of its service, and Local if they have homes.
	Tracked, Local bool
	// Settled is true if Settle would change nothing.
	Settled bool
}

// claim is an ID that etcd has, or may have, as this host's. Its intent is on the
// disk from before its key is created until after that is deleted.
type claim struct {
	// value is an encoded claimValue, or "" if the intent was lost. Only the session changes it.
	value    string
	standing standing
	// ask is the call that it was made for, or nil if this daemon found it.
	ask *ask
	// takenBecause is set along with the standing taken.
	takenBecause string
	// deleted is true if its key was deleted while etcd was full. The claim is kept
	// until the next join, since until then a late request could create the key again.
	deleted bool
	// readyNoted is true once the fleet knows that the ID has been ready, or is about to be told.
	readyNoted bool
}

// ask is a call of Claim or ClaimLate, which the session answers.
type ask struct {
	id    string
	terms Terms
	// late is true if the ID runs already, and refusedBefore is then the answer to the last such ask.
	late          bool
	refusedBefore error
	// stray is set if it runs though its home is another host. Its claim then only keeps that from starting it.
	stray *Refusal
	// facts are those that it was last screened by. Only the session touches them.
	facts facts
	// parked is why it waits for the roster, while it does.
	parked error

	answered bool
	grant    Grant
	err      error
}

// Check returns nil if the Member has settings, and otherwise says why it has none.
func (m *Member) Check() error {
	_, err := m.inForce()
	return err
}

// Claim returns once the ID is this host's, with a generation above terms.After and
// above all that the ID has had. The supervisor calls it only while nothing of the
// ID runs here, so the call also releases any earlier claim of this host.
// Whatever Claim returns, Release must follow once nothing of the ID runs.
func (m *Member) Claim(ctx context.Context, id string, terms Terms) (Grant, error) {
	v, err := m.inForce()
	if err != nil {
		return Grant{}, err
	}
	wanted := &ask{id: id, terms: terms}
	m.update(func() {
		m.releaseEarlier(wanted)
		m.asks[id] = wanted
	})
	signal(m.wake)
	limited, cancel := context.WithTimeout(ctx, v.patience())
	defer cancel()
	m.waitUntil(limited, func() bool { return wanted.answered })
	m.update(func() {
		m.answer(wanted, Grant{}, cmp.Or(ctx.Err(), unavailable(cmp.Or(m.problem, wanted.parked, errSlow))))
	})
	return wanted.grant, wanted.err
}

// answer settles an ask. Its caller may time out while the session is at work on
// it, so only the first answer counts. It needs m.mu held.
func (m *Member) answer(wanted *ask, grant Grant, err error) {
	if !wanted.answered {
		wanted.answered = true
		wanted.grant, wanted.err = grant, err
		delete(m.asks, wanted.id)
	}
}

// Adopt says that a life which was started under a claim goes on. If the intent
// has been lost, the next join writes the claim again, or finds it taken.
func (m *Member) Adopt(id string) {
	m.update(func() {
		if m.claims[id] == nil {
			m.claims[id] = &claim{standing: held}
			m.mustRejoin = true
			signal(m.wake)
		}
	})
}

// Taken says how this host has lost its claim on the ID, or returns "".
func (m *Member) Taken(id string) string {
	return locked(m, func() string {
		if c := m.claims[id]; c != nil && c.standing == taken {
			return c.takenBecause
		}
		return ""
	})
}

// standby is a call of Standby.
type standby struct {
	id, mark string
	// checked is what the key lastRelease held when this ID was last read, or nil
	// before the first read. While that key is unchanged, so is the obstacle.
	checked *string
	done    context.CancelFunc
}

// Standby returns once a claim is worth trying again: etcd answers, and the Refusal
// that had this Mark no longer stands. While nothing is released, it costs no request.
func (m *Member) Standby(ctx context.Context, id, mark string) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	waiting := &standby{id: id, mark: mark, done: cancel}
	m.update(func() {
		m.standbys[waiting] = true
		if m.view == nil {
			cancel() // No session would end the wait.
		}
	})
	<-ctx.Done()
	m.update(func() { delete(m.standbys, waiting) })
}
