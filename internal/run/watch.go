package run

import (
	"context"
	"time"

	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/internal/run/ledger"
)

// watchPause gathers the changes of a quick run, so watching it costs it little.
const watchPause = 20 * time.Millisecond

// Update is one line of a watch, with one field set. The first has the whole run,
// and so has each that tells of a change to the run's state, problem or queue.
type Update struct {
	Run  *Detail `json:"run,omitempty"`
	Step *Step   `json:"step,omitempty"`
	// Shutdown is the last line if the daemon is stopping every process and leaving.
	Shutdown bool `json:"shutdown,omitempty"`
}

// Watch sends updates in batches until the run has ended or ctx has. It reads
// them from the store, so a slow watcher misses nothing and delays nobody.
func (e *Engine) Watch(ctx context.Context, id string, send func([]Update) error) error {
	changed := newSignal()
	defer e.subscribe(id, changed)()
	v, err := e.view(id)
	if err != nil {
		return err
	}
	labels := make(map[string]ledger.Label, len(v.outline))
	for _, label := range v.outline {
		labels[label.Name] = label
	}
	updates := []Update{{Run: new(e.detail(v))}}
	for {
		if err := send(updates); err != nil || v.standing.State.Ended() {
			return err
		}
		_ = sleep.For(ctx, watchPause)
		select {
		case <-ctx.Done():
		case <-e.life.Done():
		case <-changed:
		}
		if ctx.Err() != nil && e.life.Err() == nil {
			return nil
		}
		// A run may have ended just before the engine did.
		closed := e.life.Err() != nil
		if updates, err = e.refresh(v, labels); err != nil {
			return err
		}
		if closed && e.halted.Load() && !v.standing.State.Ended() {
			updates = append(updates, Update{Shutdown: true})
		}
		if closed {
			return send(updates)
		}
	}
}

func (e *Engine) refresh(v *viewer, labels map[string]ledger.Label) (updates []Update, err error) {
	before := *v
	if _, v.standing, err = e.find(v.run.ID); err != nil {
		return nil, err
	}
	v.notes = e.notesOn(v.run.ID)
	moved := func(progress ledger.Progress) {
		v.learn(labels[progress.Step], progress)
		if label := labels[progress.Step]; listed(label, progress) {
			updates = append(updates, Update{Step: new(v.step(label, progress))})
		}
	}
	noted, err := v.readNotes()
	if err != nil {
		return nil, err
	}
	if err := v.run.CatchUp(v.history, moved); err != nil && v.standing.End.Error == "" {
		return nil, err
	}
	for name, live := range v.notes {
		if progress := v.history.Step(name); progress.State == ledger.Running && live != before.notes[name] {
			moved(progress)
		}
	}
	for i := 0; len(noted) > 0 && i < len(v.outline); i++ {
		if progress := v.history.Step(v.outline[i].Name); progress.Callback != nil && noted[progress.Callback.ID] {
			moved(progress)
		}
	}
	// A queued run is woken only by a change in its queue.
	if v.standing.State != before.standing.State || v.notes[wholeRun] != before.notes[wholeRun] || before.standing.Queued {
		updates = append(updates, Update{Run: new(e.detail(v))})
	}
	return updates, nil
}

func (e *Engine) subscribe(id string, changed signal) (unsubscribe func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.watchers[id] == nil {
		e.watchers[id] = map[signal]bool{}
	}
	e.watchers[id][changed] = true
	return func() {
		e.mu.Lock()
		defer e.mu.Unlock()
		if delete(e.watchers[id], changed); len(e.watchers[id]) == 0 {
			delete(e.watchers, id)
		}
	}
}
