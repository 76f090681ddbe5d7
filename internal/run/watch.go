package run

import (
	"context"
	"time"

	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/run/ledger"
)

// watchPause gathers the changes of a quick run, so watching it costs it little.
const watchPause = 20 * time.Millisecond

// Update is one line of a watch, with one field set. The first has the whole run,
// and so has each that tells of a change to the run's state or problem.
type Update struct {
	Run  *Detail `json:"run,omitempty"`
	Step *Step   `json:"step,omitempty"`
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
	kinds := make(map[string]flow.Kind, len(v.outline))
	for _, label := range v.outline {
		kinds[label.Name] = label.Kind
	}
	updates := []Update{{Run: new(v.detail())}}
	for {
		if err := send(updates); err != nil || v.standing.State.Ended() {
			return err
		}
		pause(ctx, watchPause)
		select {
		case <-ctx.Done():
			return nil
		case <-e.life.Done():
			return nil
		case <-changed:
		}
		if updates, err = e.refresh(v, kinds); err != nil {
			return err
		}
	}
}

func (e *Engine) refresh(v *viewer, kinds map[string]flow.Kind) (updates []Update, err error) {
	before := *v
	if _, v.standing, err = e.find(v.run.ID); err != nil {
		return nil, err
	}
	v.notes = e.notesOn(v.run.ID)
	moved := func(progress ledger.Progress) {
		updates = append(updates, Update{Step: new(v.step(kinds[progress.Step], progress))})
	}
	if err := v.run.CatchUp(v.history, moved); err != nil && v.standing.End.Error == "" {
		return nil, err
	}
	for name, live := range v.notes {
		if progress := v.history.Step(name); progress.State == ledger.Running && live != before.notes[name] {
			moved(progress)
		}
	}
	if v.standing.State != before.standing.State || v.notes[wholeRun] != before.notes[wholeRun] {
		updates = append(updates, Update{Run: new(v.detail())})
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
