package fleet

import (
	"cmp"
	"context"
	"fmt"

	"github.com/holdfast/holdfast/release"
)

// Claims is what a supervisor needs of a Member.
type Claims interface {
	Attend(Local)
	Check() error
	Locate(ctx context.Context, id string) error
	Claim(ctx context.Context, id string, after uint64) (generation uint64, err error)
	Adopt(id string)
	Release(id string, observed release.Event) (released bool)
	Flush(ctx context.Context, id string)
	Taken(id string) (why string)
	Standby(ctx context.Context, id, holder string)
}

// Elsewhere is the error of a claim on an ID that another host holds.
type Elsewhere struct{ Host Host }

func (e *Elsewhere) Error() string { return fmt.Sprintf("host %q holds it", e.Host.Name) }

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
}

// ask is a call of Claim, which the session answers.
type ask struct {
	id    string
	after uint64

	answered   bool
	generation uint64
	err        error
}

// Check returns nil if the Member has settings, and otherwise says why it has none.
func (m *Member) Check() error {
	_, err := m.inForce()
	return err
}

// Locate returns an *Elsewhere if another host holds the ID. It claims nothing.
func (m *Member) Locate(ctx context.Context, id string) error {
	v, err := m.inForce()
	if err != nil {
		return err
	}
	stored, err := v.values(ctx, v.keys.claim, []string{id})
	holder := decode[claimValue](stored[id]).Host
	if err != nil || stored[id] == "" || holder == v.Name {
		return unavailable(err)
	}
	hosts, err := m.describe(ctx, v, []string{holder}, false)
	if err != nil {
		return unavailable(err)
	}
	return &Elsewhere{hosts[0].Host}
}

// Claim returns once the ID is this host's, with a generation above after and
// above all that the ID has had. The supervisor calls it only while nothing of the
// ID runs here, so the call also releases any earlier claim of this host.
// Whatever Claim returns, Release must follow once nothing of the ID runs.
func (m *Member) Claim(ctx context.Context, id string, after uint64) (uint64, error) {
	v, err := m.inForce()
	if err != nil {
		return 0, err
	}
	wanted := &ask{id: id, after: after}
	m.update(func() {
		m.releaseEarlier(wanted)
		m.asks[id] = wanted
	})
	signal(m.wake)
	limited, cancel := context.WithTimeout(ctx, v.patience())
	defer cancel()
	m.waitUntil(limited, func() bool { return wanted.answered })
	m.update(func() {
		m.answer(wanted, 0, cmp.Or(ctx.Err(), unavailable(cmp.Or(m.problem, errSlow))))
	})
	return wanted.generation, wanted.err
}

// answer settles an ask. Its caller may time out while the session is at work on
// it, so only the first answer counts. It needs m.mu held.
func (m *Member) answer(wanted *ask, generation uint64, err error) {
	if !wanted.answered {
		wanted.answered = true
		wanted.generation, wanted.err = generation, err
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
	id, holder string
	// checked is what the key lastRelease held when this ID was last read, or nil
	// before the first read. While that key is unchanged, so is the ID's holder.
	checked *string
	done    context.CancelFunc
}

// Standby returns once a claim is worth trying again: etcd answers, and holder
// no longer has the ID. While nothing is released, it costs no request.
func (m *Member) Standby(ctx context.Context, id, holder string) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	waiting := &standby{id: id, holder: holder, done: cancel}
	m.update(func() {
		m.standbys[waiting] = true
		if m.view == nil {
			cancel() // No session would end the wait.
		}
	})
	<-ctx.Done()
	m.update(func() { delete(m.standbys, waiting) })
}
