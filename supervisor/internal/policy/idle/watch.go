package idle

import (
	"context"
	"sync"
	"time"

	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
	"github.com/holdfast/holdfast/supervisor/internal/turnstile"
)

// Config is what a Watch needs of its supervisor.
type Config struct {
	// Look looks at the connections of many children at once.
	Look func([]Child) []Look
	// Go runs a job in the background, unless shutdown has begun.
	Go func(job func(context.Context)) (started bool)
	// AwaitSweep returns once every ID of an earlier daemon has said what it requires.
	AwaitSweep func(context.Context) error
}

// Watch has the children with an idle timeout. One goroutine looks at them all,
// and runs only while there are any.
type Watch struct {
	config Config
	epoch  time.Time
	// lastLooks bounds the looks that cannot share their work.
	lastLooks turnstile.Turnstile
	// sooner wakes that goroutine before next.
	sooner chan struct{}

	mu       sync.Mutex
	children map[string]*watched
	running  bool
	next     time.Time
	// requires has what each live ID requires, and required counts those for each ID.
	requires map[string][]string
	required map[string]int
}

// Terms is a child, and when it may be stopped.
type Terms struct {
	ID           string
	Child        Child
	Meter        *Meter
	Timeout      time.Duration
	HasBusyCheck bool
}

type watched struct {
	Terms
	// Watch.mu guards these. No look is due while the child's stop is being weighed.
	due      time.Time
	weighing bool
}

// New returns a Watch with no children.
func New(config Config) *Watch {
	return &Watch{
		config: config, epoch: time.Now(), sooner: make(chan struct{}, 1),
		children: map[string]*watched{}, requires: map[string][]string{}, required: map[string]int{},
	}
}

// Add begins to look at a child, until Remove.
func (w *Watch) Add(terms Terms) {
	c := &watched{Terms: terms, due: w.nextLook(terms.Timeout)}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.children[terms.ID] = c
	if !w.running {
		w.running = w.config.Go(w.run)
	} else if c.due.Before(w.next) {
		select {
		case w.sooner <- struct{}{}:
		default:
		}
	}
}

// Remove ends the looks at an ID.
func (w *Watch) Remove(id string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.children, id)
}

// Require replaces the IDs that a dependent keeps from being idle.
func (w *Watch) Require(dependent string, ids []string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, id := range ids {
		w.required[id]++
	}
	for _, id := range w.requires[dependent] {
		w.required[id]--
		if w.required[id] == 0 {
			delete(w.required, id)
		}
	}
	delete(w.requires, dependent)
	if len(ids) > 0 {
		w.requires[dependent] = ids
	}
}

func (w *Watch) isRequired(id string) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.required[id] > 0
}

func (w *Watch) nextLook(timeout time.Duration) time.Time {
	period := lookPeriod(timeout)
	return w.epoch.Add(time.Since(w.epoch).Truncate(period) + period)
}

func (w *Watch) run(ctx context.Context) {
	for w.config.AwaitSweep(ctx) == nil && ctx.Err() == nil {
		due, next := w.dueForALook()
		if next.IsZero() {
			return
		}
		for _, u := range w.unconnected(due) {
			if isIdle(u, time.Now()) {
				w.weigh(u)
			}
		}
		sleep.UnlessWoken(ctx, time.Until(next), w.sooner)
	}
}

// dueForALook also returns when the next look is, which is zero once there are no children.
func (w *Watch) dueForALook() (due []*watched, next time.Time) {
	now := time.Now()
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, c := range w.children {
		if !c.due.After(now) {
			c.due = w.nextLook(c.Timeout)
			if !c.weighing {
				due = append(due, c)
			}
		}
		if next.IsZero() || c.due.Before(next) {
			next = c.due
		}
	}
	w.next = next
	w.running = !next.IsZero()
	return due, next
}

// weigh decides on a stop in the background, since a busy_check may be slow.
func (w *Watch) weigh(u usage) {
	setWeighing := func(weighing bool) {
		w.mu.Lock()
		defer w.mu.Unlock()
		u.weighing = weighing
	}
	setWeighing(true)
	w.config.Go(func(ctx context.Context) {
		defer setWeighing(false)
		w.stopIfUnused(ctx, u, idstate.Idle, func() bool { return true })
	})
}
