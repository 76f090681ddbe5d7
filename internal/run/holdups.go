package run

import (
	"errors"
	"maps"
	"time"

	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/store"
)

// note is what is known of a running step beyond the journal.
type note struct {
	text     string
	retained bool
	// held says that the text names what a command has left behind.
	held bool
}

// showsAbove reports whether a child run's note is also that of its parent's task, in place of another.
func (n note) showsAbove(other note) bool {
	if n.retained != other.retained {
		return n.retained
	}
	return (n.retained || n.held) && n.text > other.text
}

// wholeRun is the name under which a note is about no one step.
const wholeRun = ""

// insist holds the run still through a passing fault, such as a full disk.
func (d *driver) insist(try func() error) error {
	const longest = 5 * time.Second
	defer d.setNote(wholeRun, note{})
	for delay := 50 * time.Millisecond; d.life.Err() == nil; delay = min(2*delay, longest) {
		err := try()
		if err == nil || errors.Is(err, store.ErrExists) || errors.Is(err, ledger.ErrNewer) {
			return err
		}
		if d.setNote(wholeRun, note{text: "held up until the store works again: " + err.Error()}) && delay < longest {
			d.engine.options.Log.Error().Err(err).Str("run", d.run.ID).Msg("cannot use the store; trying again")
		}
		_ = sleep.For(d.life, delay)
	}
	return d.life.Err()
}

// exists insists on an answer from the store.
func (d *driver) exists(look func() (bool, error)) (found bool, err error) {
	err = d.insist(func() (err error) {
		found, err = look()
		return err
	})
	return found, err
}

// setNote reports whether the note is new. The zero note removes one.
func (d *driver) setNote(step string, next note) bool {
	d.mu.Lock()
	isNew := d.notes[step] != next
	if d.notes[step] = next; next == (note{}) {
		delete(d.notes, step)
	}
	d.mu.Unlock()
	if isNew {
		d.engine.changed(d.run.ID)
	}
	return isNew
}

func (e *Engine) notesOn(id string) map[string]note {
	d := e.driverOf(id)
	if d == nil {
		return nil
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	return maps.Clone(d.notes)
}
