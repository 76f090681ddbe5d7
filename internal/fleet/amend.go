package fleet

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"slices"

	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/ipc"
)

// edit is a change to the memory of an ID. The session writes it, so that one which is
// still on its way cannot land after a later claim of this host has read the memory.
// One with no id and no change writes only what is in also.
type edit struct {
	id string
	// change may be called again after its result was written, and must then change nothing more.
	// Held is true if the claim in etcd is the one that this host has granted.
	change func(f facts, held bool) (Memory, error)
	// also is written in the same step, and needs are its conditions besides the facts.
	also  []etcd.Op
	needs []etcd.Condition
	// skipsUnreadable makes it no error that the memory cannot be read. It is then left as it is.
	skipsUnreadable bool
	// patient is true if it waits out any absence of etcd, since no caller waits for it.
	patient bool

	answered bool
	err      error
}

// amend queues edits, and waits for them. After an error that is no refusal, any of them may have been made.
func (m *Member) amend(ctx context.Context, edits ...*edit) error {
	v, err := m.inForce()
	if err != nil {
		return err
	}
	m.update(func() { m.edits = append(m.edits, edits...) })
	signal(m.wake)
	limited, cancel := context.WithTimeout(ctx, v.patience())
	defer cancel()
	m.waitUntil(limited, func() bool { return !slices.ContainsFunc(edits, func(e *edit) bool { return !e.answered }) })
	m.update(func() {
		for _, e := range edits {
			e.answer(cmp.Or(ctx.Err(), unavailable(cmp.Or(m.problem, errSlow))))
			err = cmp.Or(err, e.err)
		}
	})
	return err
}

// answer needs Member.mu held. Only the first answer counts.
func (e *edit) answer(err error) {
	if !e.answered {
		e.answered, e.err = true, err
	}
}

// nextEdits returns a batch with at most one edit for each ID, which is its oldest.
func (s *session) nextEdits() map[string]*edit {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.edits = slices.DeleteFunc(s.edits, func(e *edit) bool { return e.answered })
	batch := map[string]*edit{}
	for _, e := range s.edits[:min(len(s.edits), writeBatch)] {
		batch[e.id] = cmp.Or(batch[e.id], e)
	}
	return batch
}

// applyEdits writes one batch. An edit whose facts change meanwhile stays for the next, unless it has needs.
func (s *session) applyEdits(ctx context.Context) error {
	batch := s.nextEdits()
	if len(batch) == 0 {
		return nil
	}
	defer signal(s.wake)
	all, err := s.gather(ctx, sorted(batch))
	if err != nil {
		return err
	}
	var ops []etcd.Op
	var written []*edit
	for _, id := range sorted(batch) {
		e, f := batch[id], all[id]
		if e.change == nil {
			written = append(written, e)
			ops = append(ops, etcd.Op{Txn: &etcd.Txn{Then: e.also}})
			continue
		}
		held := locked(s.Member, func() bool {
			c := s.claims[id]
			return c != nil && c.standing == held && c.value == f.claimText
		})
		next, why := e.change(f, held)
		if unreadable := f.unreadable(id); unreadable != nil && e.skipsUnreadable {
			next = f.memory
		} else if unreadable != nil {
			why = unreadable
		}
		next.Travelled = next.Host != "" && (f.memory.Travelled || f.memory.Host != "" && f.memory.Host != next.Host)
		refusal, _ := errors.AsType[*Refusal](why)
		if err := s.fillIn(ctx, s.view, refusal); err != nil {
			return err
		}
		if why != nil || next == f.memory {
			s.update(func() { e.answer(why) })
			continue
		}
		written = append(written, e)
		ops = append(ops, etcd.Op{Txn: &etcd.Txn{
			If:   append([]etcd.Condition{etcd.Is(s.keys.claim(id), f.claimText), etcd.Is(s.keys.memory(id), f.memoryText)}, e.needs...),
			Then: append(s.rewrite(id, f.memory, next), e.also...),
		}})
	}
	if len(ops) == 0 {
		return nil
	}
	reply, err := s.commit(ctx, append(ops, etcd.Put(s.keys.lastRelease(), rand.Text()))...)
	if err != nil {
		return err
	}
	s.update(func() {
		for i, e := range written {
			if reply.Results[i].Txn.Succeeded {
				e.answer(nil)
			} else if e.needs != nil {
				e.answer(errChanged)
			}
		}
	})
	return nil
}

var (
	errClaimLost = refuse.With(ipc.KindConflict, "this host has lost its claim on the ID: see `holdfast fleet status`")
	errChanged   = refuse.With(ipc.KindConflict, "the fleet changed meanwhile: see `holdfast fleet status`, and try again")
	// ErrFrozen refuses what needs to know of every claim.
	ErrFrozen = refuse.With(ipc.KindUnavailable, "the fleet is frozen after a restore of etcd: `holdfast fleet status` shows which hosts it awaits")
)

// asHolder returns an edit that is made only under this host's claim.
func asHolder(id string, change func(facts) Memory) *edit {
	return &edit{id: id, change: func(f facts, held bool) (Memory, error) {
		if !held {
			return Memory{}, errClaimLost
		}
		return change(f), nil
	}}
}

// Settle records that the ID runs here from now on. It must succeed before anything
// writes to the ID's data, since with local storage it makes this host the home.
func (m *Member) Settle(ctx context.Context, id string, generation uint64) error {
	return m.amend(ctx, asHolder(id, func(f facts) Memory {
		if f.settled() {
			return f.memory
		}
		return Memory{Host: f.me, Directory: f.directory, Generation: generation, Ready: f.memory.Ready, Disabled: f.memory.Disabled}
	}))
}

// NoteReady says that an ID which has settled here has been ready. It does not block.
// The note is written before the claim is released, and Flush waits for it.
func (m *Member) NoteReady(id string) {
	m.update(func() {
		c := m.claims[id]
		if c == nil || c.standing == released || c.readyNoted || !m.roster.Entries[serviceOf(id)].listed() {
			return
		}
		c.readyNoted = true
		m.edits = append(m.edits, &edit{id: id, patient: true, change: func(f facts, _ bool) (Memory, error) {
			f.memory.Ready = f.memory.Ready || f.memory.Host == f.me
			return f.memory, nil
		}})
		signal(m.wake)
	})
}

// Erase forgets all of an ID that this host is removing.
func (m *Member) Erase(ctx context.Context, id string) error {
	return m.amend(ctx, asHolder(id, func(facts) Memory { return Memory{} }))
}

// Prune forgets a dormant ID, but for its being disabled, unless it belongs to another host or has moved since it was seen.
func (m *Member) Prune(ctx context.Context, id string, seen Memory) error {
	return m.amend(ctx, &edit{id: id, change: func(f facts, _ bool) (Memory, error) {
		if f.frozen {
			return Memory{}, ErrFrozen
		}
		if f.memory.Host != f.me || f.memory.Generation != seen.Generation || f.holder != "" && f.holder != f.me {
			return f.memory, nil
		}
		return Memory{Disabled: f.memory.Disabled}, nil
	}})
}

// Disable keeps every host from starting the ID, and returns any mark that it had. Only a host that
// could have claimed the ID may do so, since the caller must go on to stop whatever of it runs.
// Any host may disable a dormant ID whose home is lost, so that its data can be restored in peace.
func (m *Member) Disable(ctx context.Context, id string, mark ipc.Disabled) (before *ipc.Disabled, _ error) {
	if err := m.checkUpToDate(ctx, "would start it all the same"); err != nil {
		return nil, err
	}
	where, err := m.locateOnceHeeded(ctx, id)
	if err != nil {
		return nil, err
	}
	terms := Terms{Purpose: Tend}
	if away := where.Away; away != nil && (away.Obstacle == Replaced || away.Host.State != Alive) {
		terms.Purpose = Override
	}
	var found *ipc.Disabled
	err = m.amend(ctx, &edit{id: id, change: func(f facts, _ bool) (Memory, error) {
		if refusal := hinder(terms, f); refusal != nil {
			return Memory{}, refusal
		}
		if f.frozen {
			return Memory{}, ErrFrozen
		}
		stored := f.memory.Disabled
		if stored != nil && stored.Since.Equal(mark.Since) {
			return f.memory, nil
		}
		m.update(func() { found = stored })
		if stored == nil || mark.Reason != "" {
			f.memory.Disabled = &mark
		}
		return f.memory, nil
	}})
	return locked(m, func() *ipc.Disabled { return found }), err
}

// locateOnceHeeded waits, as a claim does, until each host has claimed what it runs of the ID's service.
func (m *Member) locateOnceHeeded(ctx context.Context, id string) (Whereabouts, error) {
	v, err := m.inForce()
	if err != nil {
		return Whereabouts{}, err
	}
	limited, cancel := context.WithTimeout(ctx, v.patience())
	defer cancel()
	for {
		where, err := m.Locate(ctx, id)
		if err != nil || !where.pending {
			return where, err
		}
		if sleep.For(limited, rosterPoll) != nil {
			return where, refuse.With(ipc.KindUnavailable, "its service is new to the fleet, and a host may still run it with no claim: `holdfast fleet status` says which is awaited")
		}
	}
}

// Enable undoes Disable, on any host, and reports whether the ID was disabled.
func (m *Member) Enable(ctx context.Context, id string) (wasDisabled bool, _ error) {
	var found bool
	err := m.amend(ctx, &edit{id: id, change: func(f facts, _ bool) (Memory, error) {
		m.update(func() { found = found || f.memory.Disabled != nil })
		f.memory.Disabled = nil
		return f.memory, nil
	}})
	return locked(m, func() bool { return found }), err
}
