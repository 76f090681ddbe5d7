package run

import (
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/task"
	"github.com/holdfast/holdfast/ipc"
)

// Runs of one exclusive name take turns. Each has a place in that name's queue from
// before it exists until it has ended and nothing of it is seen at work. Only the
// first in a queue has a driver; the sweeper admits the next.

const maxExclusive = 256

// CheckExclusive refuses what cannot be an exclusive name.
func CheckExclusive(name string) error {
	if name == "" || len(name) > maxExclusive || !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl) {
		return fmt.Errorf("bad exclusive name %.60q: it must be 1 to %d bytes of UTF-8 text with no control character", name, maxExclusive)
	}
	return nil
}

// enqueue gives a new run the last place in its queue, and then its header.
func (e *Engine) enqueue(run ledger.Run, header ledger.Header) (queued bool, err error) {
	e.queues.Lock()
	defer e.queues.Unlock()
	queue, err := e.advance(header.Exclusive)
	if err != nil {
		return false, err
	}
	if err := e.ledger.Enqueue(header.Exclusive, queue, run.ID); err != nil {
		return false, err
	}
	if len(queue) > 0 {
		if err := run.Queued().Create(ledger.Mark{Time: header.Created}); err != nil {
			return false, err
		}
	}
	return len(queue) > 0, run.Header().Create(header)
}

// advance removes the runs that are done from the front of a queue, and returns
// the rest. The caller holds e.queues.
func (e *Engine) advance(name string) ([]ledger.Place, error) {
	queue, err := e.ledger.Queue(name)
	for err == nil && len(queue) > 0 {
		var busy string
		if busy, err = e.stillAtWork(e.ledger.Run(queue[0].Run)); busy != "" || err != nil {
			break
		}
		err = e.vacate(queue[0])
		queue = queue[1:]
	}
	return queue, err
}

// vacate gives up a place, and tells those behind it. The caller holds e.queues.
func (e *Engine) vacate(place ledger.Place) error {
	rest, err := e.ledger.Vacate(place)
	for i, other := range rest {
		if i == 0 {
			e.agenda.add(other.Run)
		}
		e.changed(other.Run)
	}
	return err
}

// leaveQueue gives up the run's place if it has one, unless it returns what is still at work.
func (e *Engine) leaveQueue(run ledger.Run) (busy string, err error) {
	e.queues.Lock()
	defer e.queues.Unlock()
	place, has, err := e.ledger.PlaceOf(run.ID)
	if !has {
		return "", err
	}
	if busy, err := e.stillAtWork(run); busy != "" || err != nil {
		return busy, err
	}
	return "", e.vacate(place)
}

// stillAtWork tells of something of a run or its children that is not seen to be over,
// or else returns nothing. A damaged run, for one, ends before its tasks do.
func (e *Engine) stillAtWork(run ledger.Run) (string, error) {
	var prefixes []string
	for member, err := range run.Family() {
		if err != nil {
			return "", err
		}
		if over, err := member.Over(); !over || err != nil {
			return fmt.Sprintf("run %s has not ended", member.ID), err
		}
		prefixes = append(prefixes, task.Prefix(member.ID))
	}
	entries, err := e.options.Runner.Supervisor.Status()
	if err != nil {
		return "", err
	}
	for _, entry := range entries {
		ours := func(prefix string) bool { return strings.HasPrefix(entry.ID, prefix) }
		if entry.State != ipc.StateDormant && slices.ContainsFunc(prefixes, ours) {
			return fmt.Sprintf("%s is %s", entry.ID, entry.State), nil
		}
	}
	return e.strays(run.ID)
}

// admit lets a queued run begin if its turn has come.
func (e *Engine) admit(run ledger.Run, header ledger.Header) (admitted bool, err error) {
	e.queues.Lock()
	defer e.queues.Unlock()
	queue, err := e.advance(header.Exclusive)
	switch {
	case err != nil:
		return false, err
	case !slices.ContainsFunc(queue, func(place ledger.Place) bool { return place.Run == run.ID }):
		return false, fmt.Errorf("cannot find its place in the queue of %q: %w", header.Exclusive, ledger.ErrDamaged)
	case queue[0].Run != run.ID:
		return false, nil
	}
	err = run.Admission().Create(ledger.Mark{Time: time.Now()})
	return err == nil, err
}

// ahead returns the runs that a queued run waits for, in their order, and what is
// still at work of the first if that has ended.
func (e *Engine) ahead(id, name string) (runs []string, heldBy string, err error) {
	queue, err := e.ledger.Queue(name)
	for _, place := range queue {
		if place.Run == id {
			break
		}
		runs = append(runs, place.Run)
	}
	if len(runs) == 0 || err != nil {
		return nil, "", err
	}
	over, err := e.ledger.Run(runs[0]).Over()
	if over {
		heldBy, err = e.stillAtWork(e.ledger.Run(runs[0]))
	}
	return runs, heldBy, err
}

// warnOfOwnQueue tells a task that asks for a turn behind its own run not to wait for that.
func (e *Engine) warnOfOwnQueue(name string, environ []byte) string {
	for entry := range strings.SplitSeq(string(environ), "\x00") {
		if id, found := strings.CutPrefix(entry, "HOLDFAST_RUN="); found && name != "" && isRunID(id) {
			// This is only advice, so a run that cannot be read gets none.
			if top, err := e.topOf(e.ledger.Run(id)); err == nil {
				if queue, err := e.ledger.Queue(name); err == nil && len(queue) > 0 && queue[0].Run == top.ID {
					return fmt.Sprintf("run %s holds %q and this request comes from one of its tasks, which must not wait for the new run: use --detach, or a child flow", top.ID, name)
				}
			}
		}
	}
	return ""
}
