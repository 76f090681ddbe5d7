package run

import (
	"errors"
	"fmt"
	"slices"

	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/store"
)

// A run has one line of retries, each going on from the one before.

// tip is the latest run of a line that is kept.
type tip struct {
	run      ledger.Run
	standing ledger.Standing
	// first is the run that was first retried, and number counts the retries so far.
	first  string
	number int
	// purged is set if a later one has been purged.
	purged *ledger.PurgedRetry
}

// tipOf takes a run that exists. Of the retries that an earlier release let run
// side by side, one that has not ended counts as the latest.
func (e *Engine) tipOf(id string) (tip, error) {
	line, err := e.catalogue.line(id)
	if err != nil {
		return tip{}, err
	}
	latest := line[len(line)-1]
	t := tip{first: latest.line, number: latest.number}
	if t.run, t.standing, err = e.find(latest.id); err != nil {
		return t, err
	}
	for _, entry := range line[:len(line)-1] {
		if entry.number > 0 || !t.standing.State.Ended() {
			break
		}
		if over, err := e.ledger.Run(entry.id).Over(); err != nil {
			return t, err
		} else if !over {
			t.run, t.standing, err = e.find(entry.id)
			return t, err
		}
	}
	t.purged, err = t.run.LastPurgedRetry()
	return t, err
}

// continues puts a header next in the line.
func (t tip) continues(header *ledger.Header) {
	header.RetryOf = t.run.ID
	header.Line = t.first
	header.Retry = t.number + 1
	if t.purged != nil {
		header.Retry = max(header.Retry, t.purged.Retry+1)
	}
}

// retriesOf returns the runs that come after this one in its line.
func (e *Engine) retriesOf(id string) (retries []string, err error) {
	line, err := e.catalogue.line(id)
	at := slices.IndexFunc(line, func(entry listing) bool { return entry.id == id })
	for _, entry := range line[at+1:] {
		retries = append(retries, entry.id)
	}
	return retries, err
}

// parentsOfLine returns the parents of all the runs in this one's line, since a retry of a child by itself has none.
func (e *Engine) parentsOfLine(id string) (parents []string, err error) {
	line, err := e.catalogue.line(id)
	if err != nil {
		return nil, err
	}
	for _, entry := range line {
		if parent, err := e.parentOf(e.ledger.Run(entry.id)); err != nil {
			return nil, err
		} else if parent != "" {
			parents = append(parents, parent)
		}
	}
	return parents, nil
}

// notePurge leaves word of a retry that is about to be purged with the run before
// it, or a retry of that one would do again what this one did.
func (e *Engine) notePurge(run ledger.Run, header ledger.Header, state ledger.RunState) error {
	if damaged := header.Created.IsZero(); header.RetryOf == "" && !damaged {
		return nil
	}
	line, err := e.catalogue.line(run.ID)
	at := slices.IndexFunc(line, func(entry listing) bool { return entry.id == run.ID })
	if at < 1 || err != nil {
		return err
	}
	before := e.ledger.Run(line[at-1].id)
	if kept, err := before.Header().Exists(); !kept {
		return err
	}
	word, err := run.LastPurgedRetry()
	if err != nil {
		return err
	} else if word == nil {
		word = &ledger.PurgedRetry{Run: run.ID, Retry: line[at].number, State: state}
	}
	if err := before.PurgedRetry(word.Retry, word.Run).Create(*word); !errors.Is(err, store.ErrExists) {
		return err
	}
	return nil
}

// overtaken warns if a run of another line has had the exclusive name since the run began, or is about to.
func (e *Engine) overtaken(t tip, header ledger.Header) (string, error) {
	if header.Exclusive == "" {
		return "", nil
	}
	later, err := e.catalogue.choose(func(entry listing) bool {
		return entry.exclusive == header.Exclusive && entry.line != t.first && entry.created.After(header.Created)
	})
	if err != nil {
		return "", err
	}
	slices.SortFunc(later, func(a, b listing) int { return b.created.Compare(a.created) })
	for _, entry := range later {
		if idle, err := e.ledger.Run(entry.id).EndedInQueue(); err != nil {
			return "", err
		} else if !idle {
			return fmt.Sprintf("run %s came after run %s in the queue of %q, and may change or have changed what that did", entry.id, t.run.ID, header.Exclusive), nil
		}
	}
	return "", nil
}
