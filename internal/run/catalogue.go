package run

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/store"
)

// catalogue finds the retries of a run, and the runs of an exclusive name. It reads
// every header when it is first asked, so a retry is in its line from the one write
// that makes it exist, and so are those that earlier releases made.
type catalogue struct {
	ledger ledger.Ledger

	// loading is held over that reading, which no change may overtake.
	loading sync.Mutex
	runs    map[string]listing
}

// listing is what the catalogue keeps of a header.
type listing struct {
	id, retryOf, exclusive string
	// line is the run that was first retried, which may be this one.
	line    string
	number  int
	created time.Time
}

func listingOf(id string, header ledger.Header) listing {
	return listing{id, header.RetryOf, header.Exclusive, cmp.Or(header.Line, header.RetryOf, id), header.Retry, header.Created}
}

// compare orders the runs of one line. Earlier releases did not number their retries.
func (a listing) compare(b listing) int {
	return cmp.Or(cmp.Compare(a.number, b.number), a.created.Compare(b.created), cmp.Compare(a.id, b.id))
}

func (a listing) notable() bool { return a.retryOf != "" || a.exclusive != "" }

func (c *catalogue) add(id string, header ledger.Header) {
	if entry := listingOf(id, header); entry.notable() {
		c.loading.Lock()
		defer c.loading.Unlock()
		if c.runs != nil {
			c.runs[id] = entry
		}
	}
}

func (c *catalogue) remove(id string) {
	c.loading.Lock()
	defer c.loading.Unlock()
	delete(c.runs, id)
}

// choose returns the listings that keep accepts, in no order.
func (c *catalogue) choose(keep func(listing) bool) (chosen []listing, err error) {
	c.loading.Lock()
	defer c.loading.Unlock()
	if c.runs == nil {
		if c.runs, err = c.read(); err != nil {
			return nil, fmt.Errorf("cannot tell which runs are retries: %w", err)
		}
	}
	for _, entry := range c.runs {
		if keep(entry) {
			chosen = append(chosen, entry)
		}
	}
	return chosen, nil
}

func (c *catalogue) read() (map[string]listing, error) {
	ids, err := c.ledger.Runs()
	if err != nil {
		return nil, err
	}
	var entries []listing
	for _, id := range slices.DeleteFunc(ids, func(id string) bool { return !isRunID(id) }) {
		header, err := c.ledger.Run(id).Header().Get()
		if errors.Is(err, ledger.ErrDamaged) {
			var snapshot ledger.Snapshot
			snapshot, err = c.ledger.Run(id).Snapshot().Get()
			header = ledger.Header{RetryOf: snapshot.Line, Line: snapshot.Line, Retry: snapshot.Retry}
		}
		if errors.Is(err, store.ErrNotFound) || errors.Is(err, ledger.ErrDamaged) || errors.Is(err, ledger.ErrNewer) {
			continue // one run's lasting trouble must not stop the retries of all others
		} else if err != nil {
			return nil, err
		}
		if entry := listingOf(id, header); entry.notable() {
			entries = append(entries, entry)
		}
	}
	// A retry by an earlier release names only the run before it, whose line is known by then.
	slices.SortFunc(entries, func(a, b listing) int { return a.created.Compare(b.created) })
	runs := make(map[string]listing, len(entries))
	for _, entry := range entries {
		if before, known := runs[entry.line]; known {
			entry.line = before.line
			entry.number = cmp.Or(entry.number, before.number)
		}
		runs[entry.id] = entry
	}
	return runs, nil
}

// line returns the run that was first retried, which may have been purged, and then
// its retries that are kept, oldest first. The run of this ID is among them.
func (c *catalogue) line(id string) ([]listing, error) {
	own, err := c.choose(func(entry listing) bool { return entry.id == id })
	if err != nil {
		return nil, err
	}
	first := id
	if len(own) > 0 {
		first = own[0].line
	}
	retries, err := c.choose(func(entry listing) bool { return entry.line == first && entry.id != first })
	slices.SortFunc(retries, listing.compare)
	return append([]listing{{id: first, line: first}}, retries...), err
}
