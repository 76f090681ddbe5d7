package run

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/store"
	"github.com/holdfast/holdfast/ipc"
)

// PurgeRequest selects runs that have ended: those named, or else all.
type PurgeRequest struct {
	Runs []string `json:"runs,omitempty"`
	// OlderThan spares the runs that ended more recently.
	OlderThan ipc.Duration `json:"older_than,omitempty"`
}

// Purged lists the runs that a purge removed.
type Purged struct {
	Runs []string `json:"purged"`
}

// Purge removes runs with their output and their children. If a named run is unknown or live, it
// removes none.
func (e *Engine) Purge(request PurgeRequest) (Purged, error) {
	purged := Purged{Runs: []string{}}
	ids, named := request.Runs, len(request.Runs) > 0
	if !named {
		var err error
		if ids, err = e.ledger.Runs(); err != nil {
			return purged, fmt.Errorf("cannot list the runs: %w", err)
		}
	}
	var chosen []ledger.Run
	for _, id := range slices.Compact(slices.Sorted(slices.Values(ids))) {
		run, standing, err := e.find(id)
		if err == nil && !standing.State.Ended() {
			err = refuse.With(ipc.KindConflict, "cannot purge run %s: it is %s; cancel it first", id, standing.State)
		}
		if err == nil {
			err = e.checkParent(run, named)
		}
		if err == nil {
			err = e.checkQueue(run)
		}
		if err != nil && named {
			return purged, err
		}
		if err == nil && (request.OlderThan == 0 || time.Since(standing.End.Time) >= time.Duration(request.OlderThan)) {
			chosen = append(chosen, run)
		}
	}
	for _, run := range chosen {
		if err := e.purge(run, func(id string) { purged.Runs = append(purged.Runs, id) }); err != nil {
			return purged, fmt.Errorf("cannot purge run %s: %w", run.ID, err)
		}
	}
	return purged, nil
}

// parentOf returns the ID of a run's parent, if it has one that is still kept.
func (e *Engine) parentOf(run ledger.Run) (string, error) {
	header, err := run.Header().Get()
	if errors.Is(err, ledger.ErrDamaged) || errors.Is(err, store.ErrNotFound) || err == nil && header.Parent == "" {
		return "", nil
	} else if err != nil {
		return "", err
	}
	if kept, err := e.ledger.Run(header.Parent).Header().Exists(); !kept {
		return "", err
	}
	return header.Parent, nil
}

// checkParent refuses a child whose parent is kept, unless it is named and that has ended.
func (e *Engine) checkParent(run ledger.Run, named bool) error {
	parent, err := e.parentOf(run)
	if parent == "" {
		return err
	}
	over, err := e.ledger.Run(parent).Over()
	if err == nil && (!over || !named) {
		return refuse.With(ipc.KindConflict, "cannot purge run %s: its parent, run %s, has not ended", run.ID, parent)
	}
	return err
}

// checkQueue refuses a run that still holds an exclusive name, which a purge would free.
func (e *Engine) checkQueue(run ledger.Run) error {
	top, err := e.topOf(run)
	if err != nil {
		return err
	}
	busy, err := e.leaveQueue(top)
	if busy != "" && err == nil {
		return refuse.With(ipc.KindConflict, "cannot purge run %s: run %s keeps its exclusive name, since %s; end that first", run.ID, top.ID, busy)
	}
	return err
}

// retire purges a run that has ended if its time has come, or sets an alarm for then.
func (e *Engine) retire(run ledger.Run, end ledger.End) error {
	if end.Time.IsZero() {
		return nil // the end is damaged, so its age is unknown
	}
	if left := time.Until(end.Time.Add(time.Duration(e.retention.Load()))); left > 0 {
		e.agenda.addAfter(run.ID, left)
		return nil
	}
	return e.purge(run, func(string) {})
}

// purge can be cut short anywhere. The key goes first, so it never leads to part
// of a run; then the header, after which the rest is debris for the next sweep.
func (e *Engine) purge(run ledger.Run, purged func(id string)) error {
	standing, err := run.Standing()
	switch {
	case errors.Is(err, store.ErrNotFound), err == nil && !standing.State.Ended():
		return nil // a child that has gone already, or that a damaged parent has left to end
	case err == nil && standing.End.Error != "":
		err = e.stopRemains(run)
	}
	if err != nil {
		return err
	}
	children, err := run.Children()
	if err != nil {
		return err
	}
	header, err := run.Header().Get()
	if err != nil && !errors.Is(err, store.ErrNotFound) && !errors.Is(err, ledger.ErrDamaged) {
		return err
	}
	if header.Key != "" {
		if err := e.freeKey(header.Key, run.ID); err != nil {
			return err
		}
	}
	if err := e.eraseFromLine(run, header, standing.State); err != nil {
		return err
	}
	e.leavePools(run.ID, standing.End.Error != "")
	e.agenda.add(run.ID) // in place of its alarm
	e.emitRun(run.ID, "purged", "")
	purged(run.ID)
	for _, id := range children {
		if err := e.purge(e.ledger.Run(id), purged); err != nil {
			return err
		}
	}
	return nil
}

func (e *Engine) freeKey(key, id string) error {
	e.keys.Lock()
	defer e.keys.Unlock()
	lookup, err := e.ledger.Lookup(key).Get()
	switch {
	case errors.Is(err, store.ErrNotFound), err == nil && lookup.Run != id:
		return nil // an earlier purge freed it
	case err != nil && !errors.Is(err, ledger.ErrDamaged):
		return err
	}
	return e.ledger.Lookup(key).Delete()
}

func (e *Engine) eraseFromLine(run ledger.Run, header ledger.Header, state ledger.RunState) error {
	e.lines.Lock()
	defer e.lines.Unlock()
	if err := e.notePurge(run, header, state); err != nil {
		return err
	}
	defer e.births.take(run.ID)()
	return e.erase(run)
}

// erase is for one who holds the run's lock in e.births.
func (e *Engine) erase(run ledger.Run) error {
	if err := run.Header().Delete(); err != nil {
		return err
	}
	e.catalogue.remove(run.ID)
	if busy, err := e.leaveQueue(run); err != nil {
		return err
	} else if busy != "" {
		return fmt.Errorf("its exclusive name is kept, since %s", busy)
	}
	if err := os.RemoveAll(e.outputDir(run.ID)); err != nil {
		return err
	}
	return run.Delete()
}
