package run

import (
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/store"
	"github.com/holdfast/holdfast/ipc"
)

// The limits on the progress of one callback.
const (
	maxNotes     = 100
	maxNoteBytes = 4 << 10
)

// Note is a worker's word on its progress.
type Note struct {
	Time   time.Time       `json:"time"`
	Result json.RawMessage `json:"result,omitempty"`
}

// addNote records progress of a callback that is still open, unless an earlier try of the same request has.
func (e *Engine) addNote(run ledger.Run, id, step string, answer Answer) error {
	if len(answer.Result) > maxNoteBytes {
		return refuse.With(ipc.KindTooLarge, "a progress note is limited to %d KiB", maxNoteBytes>>10)
	}
	note := ledger.Note{Time: time.Now(), Value: answer.Result}
	if answer.RequestID != "" {
		note.Request = ident.Hash(answer.RequestID)
	}
	for n := 1; n <= maxNotes; n++ {
		found, err := run.Note(id, n).Get()
		if errors.Is(err, store.ErrNotFound) {
			if err = run.Note(id, n).Create(note); err == nil {
				e.options.Emit(ipc.Event{Time: note.Time, Type: "dag.task.progress", Run: run.ID, Step: step, Detail: fmt.Sprint("note ", n)})
				e.changed(run.ID)
				return nil
			} else if errors.Is(err, store.ErrExists) {
				found, err = run.Note(id, n).Get()
			}
		}
		if err != nil && !errors.Is(err, ledger.ErrDamaged) {
			return fmt.Errorf("cannot record the note: %w", err)
		} else if note.Request != "" && found.Request == note.Request {
			return nil
		}
	}
	return refuse.With(ipc.KindTooLarge, "callback %s has its limit of %d progress notes: it still takes its result", id, maxNotes)
}

// readNotes catches up with the notes, and returns the callbacks that have new ones.
func (v *viewer) readNotes() (noted map[string]bool, err error) {
	counts, err := v.run.NoteCounts()
	noted = map[string]bool{}
	for id, count := range counts {
		for n := len(v.progress[id]) + 1; n <= count; n++ {
			// A damaged note is shown as an empty one: nothing depends on it.
			note, err := v.run.Note(id, n).Get()
			if err != nil && !errors.Is(err, ledger.ErrDamaged) && !errors.Is(err, store.ErrNotFound) {
				return noted, err
			}
			v.progress[id], noted[id] = append(v.progress[id], Note{note.Time, v.mask.JSON(note.Value)}), true
		}
	}
	return noted, err
}
