package run

import (
	"cmp"
	"errors"
	"slices"
	"sync"

	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/schedule"
	"github.com/holdfast/holdfast/internal/run/store"
)

// pool holds a run and its children, at any depth, to one limit on the tasks at
// work. A task that runs a child flow takes no slot, so no holder waits for one.
type pool struct {
	size int

	mu    sync.Mutex
	held  map[string]int
	total int
	// starved has the drivers that want a slot, longest waiting first.
	starved []*driver
}

// next takes a turn of the driver's scheduler, with the slots that the other runs leave it.
func (p *pool) next(d *driver) schedule.Turn {
	if p == nil {
		return d.scheduler.Next()
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	d.scheduler.Share(p.size - p.total + p.held[d.run.ID])
	turn := d.scheduler.Next()
	if turn.Starved && !slices.Contains(p.starved, d) {
		p.starved = append(p.starved, d)
	}
	p.hold(d.run.ID, d.scheduler.Working(), turn.Starved)
	return turn
}

// withdraw stops offering slots to a driver that is leaving. Its tasks keep theirs.
func (p *pool) withdraw(id string) {
	if p == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.hold(id, p.held[id], false)
}

// leave frees the slots of a run that has ended.
func (p *pool) leave(id string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.hold(id, 0, false)
}

// hold sets what a run holds, and offers what is free to the first that wants
// it. That one's turn offers the rest to the next.
func (p *pool) hold(id string, slots int, starved bool) {
	p.total += slots - p.held[id]
	p.held[id] = slots
	if slots == 0 {
		delete(p.held, id)
	}
	if !starved {
		p.starved = slices.DeleteFunc(p.starved, func(d *driver) bool { return d.run.ID == id })
	}
	if len(p.starved) > 0 && p.total < p.size {
		p.starved[0].poked.raise()
	}
}

// joinPool finds the pool of the driver's family. A run with no parent and no child flow has none.
func (d *driver) joinPool() error {
	if d.header.Parent == "" && !slices.ContainsFunc(d.graph.Steps, func(step flow.Step) bool { return step.Child != "" }) {
		return nil
	}
	return d.insist(func() error {
		top, err := d.engine.topOf(d.run)
		if err == nil {
			d.pool, err = d.engine.poolOf(top, d.snapshot.MaxParallel)
		}
		return err
	})
}

// poolOf begins a pool with the tasks that an earlier daemon left at work, since
// the runs of a family are recovered one by one.
func (e *Engine) poolOf(top ledger.Run, size int) (*pool, error) {
	defer e.censuses.take(top.ID)()
	if known, ok := e.pools.Load(top.ID); ok {
		return known.(*pool), nil
	}
	p := &pool{size: size, held: map[string]int{}}
	for member, err := range top.Family() {
		if err != nil {
			return nil, err
		}
		working, err := recordedAtWork(member)
		if errors.Is(err, ledger.ErrDamaged) || errors.Is(err, ledger.ErrNewer) || errors.Is(err, store.ErrNotFound) {
			continue // no driver here will go on with it, so nothing would give its slots back
		} else if err != nil {
			return nil, err
		}
		p.hold(member.ID, working, false)
	}
	e.pools.Store(top.ID, p)
	return p, nil
}

// recordedAtWork counts the slots that a run's journal shows it to hold.
func recordedAtWork(run ledger.Run) (working int, err error) {
	if standing, err := run.Standing(); err != nil || standing.State != ledger.RunRunning {
		return 0, err
	}
	snapshot, snapshotErr := run.Snapshot().Get()
	history, historyErr := run.Replay()
	if err := cmp.Or(snapshotErr, historyErr); err != nil {
		return 0, err
	}
	for _, label := range snapshot.Outline {
		past := history.Step(label.Name)
		if label.Kind == flow.KindTask && past.State == ledger.Running && (past.Callback == nil || !past.Callback.Child) {
			working++
		}
	}
	return working, nil
}

// leavePools frees whatever a run that has ended still has: the pool that it is the
// top of, and slots if it was cut short. A damaged header would not say in which pool.
func (e *Engine) leavePools(id string, cutShort bool) {
	e.pools.Delete(id)
	if cutShort {
		for _, p := range e.pools.Range {
			p.(*pool).leave(id)
		}
	}
}

// topOf returns the run's furthest ancestor that is kept, or else the run.
func (e *Engine) topOf(run ledger.Run) (ledger.Run, error) {
	for {
		parent, err := e.parentOf(run)
		if parent == "" {
			return run, err
		}
		run = e.ledger.Run(parent)
	}
}
