// Package ledger is the stored form of runs: which documents there are, where
// they go, and what state follows from those that exist. docs/flows.md lists them.
package ledger

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"strings"

	"github.com/holdfast/holdfast/internal/base/httpjson"
	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/run/store"
)

// version is the newest format of a kind of document. It rises when that changes in a
// way that an older reader would misread; every earlier one is still read.
func version[T any]() int {
	switch any((*T)(nil)).(type) {
	case *Snapshot:
		return 3
	case *Page, *Suspension:
		return 2
	}
	return 1
}

// The ways in which a document that exists can be unreadable for good.
var (
	ErrDamaged = errors.New("it is damaged")
	ErrNewer   = errors.New("a newer holdfast wrote it")
)

// Ledger is the runs in one store.
type Ledger struct {
	Store store.Store
}

// Runs returns the ID of every run, including those half made or half purged.
func (l Ledger) Runs() ([]string, error) { return l.Store.List("runs") }

// Lookup is the document that leads from key to a run.
func (l Ledger) Lookup(key string) Document[Lookup] {
	return Document[Lookup]{l.Store, "keys/" + ident.Hash(key)}
}

// Run returns the documents of one run, which need not exist.
func (l Ledger) Run(id string) Run { return Run{id, l.Store} }

// Run names the documents of one run.
type Run struct {
	ID    string
	store store.Store
}

func (r Run) folder() string { return "runs/" + r.ID }

func in[T any](r Run, format string, args ...any) Document[T] {
	return Document[T]{r.store, r.folder() + "/" + fmt.Sprintf(format, args...)}
}

// Snapshot is the frozen flow.
func (r Run) Snapshot() Document[Snapshot] { return in[Snapshot](r, "snapshot") }

// Header makes the run exist.
func (r Run) Header() Document[Header] { return in[Header](r, "header") }

// Queued says that the run had to wait for its turn at an exclusive name.
func (r Run) Queued() Document[Mark] { return in[Mark](r, "queued") }

// Admission says that the turn of a queued run has come.
func (r Run) Admission() Document[Mark] { return in[Mark](r, "admission") }

// PurgedRetry is written before the later run of that number and ID is purged.
func (r Run) PurgedRetry(number int, id string) Document[PurgedRetry] {
	return in[PurgedRetry](r, "purged/%08d.%s", number, id)
}

// LastPurgedRetry returns the latest of those, or nil if there is none.
func (r Run) LastPurgedRetry() (*PurgedRetry, error) {
	names, err := r.store.List(r.folder() + "/purged")
	if len(names) == 0 || err != nil {
		return nil, err
	}
	last := names[len(names)-1]
	purged, err := in[PurgedRetry](r, "purged/%s", last).Get()
	if errors.Is(err, ErrDamaged) {
		// That the document exists still says that there was such a run.
		_, id, _ := strings.Cut(last, ".")
		return &PurgedRetry{Run: id, State: RunFailed}, nil
	}
	return &purged, err
}

// Page is the nth page of the journal.
func (r Run) Page(n int) Document[Page] { return in[Page](r, "journal/%08d", n) }

// Callback is the record of one dispatch of an async task.
func (r Run) Callback(id string) Document[Callback] { return in[Callback](r, "callback.%s", id) }

// Result closes the callback.
func (r Run) Result(id string) Document[Result] { return in[Result](r, "result.%s", id) }

// Note is the nth word on the callback's progress.
func (r Run) Note(id string, n int) Document[Note] { return in[Note](r, "notes/%s.%d", id, n) }

// NoteCounts returns how many notes each callback has that has any.
func (r Run) NoteCounts() (map[string]int, error) {
	names, err := r.store.List(r.folder() + "/notes")
	counts := map[string]int{}
	for _, name := range names {
		id, _, _ := strings.Cut(name, ".")
		counts[id]++
	}
	return counts, err
}

// Restart is the record of one attempt of a task that restarts an ID.
func (r Run) Restart(step string, attempt int) Document[Restart] {
	return in[Restart](r, "restart.%s.%d", ident.Hash(step), attempt)
}

// Child is written before the child run of that ID is.
func (r Run) Child(id string) Document[Child] { return in[Child](r, "children/%s", id) }

// Children returns the IDs of the run's children, of which some may never have been made.
func (r Run) Children() ([]string, error) { return r.store.List(r.folder() + "/children") }

// Family yields the run and all below it. It lists a run's children only once the caller
// has dealt with that run, and ends with the error if it cannot.
func (r Run) Family() iter.Seq2[Run, error] {
	return func(yield func(Run, error) bool) {
		for ids := []string{r.ID}; len(ids) > 0; ids = ids[1:] {
			member := Run{ids[0], r.store}
			if !yield(member, nil) {
				return
			}
			children, err := member.Children()
			if err != nil {
				yield(member, err)
				return
			}
			ids = append(ids, children...)
		}
	}
}

// Over reports whether the run has ended or does not exist.
func (r Run) Over() (bool, error) {
	if ended, err := r.End().Exists(); ended || err != nil {
		return ended, err
	}
	exists, err := r.Header().Exists()
	return !exists && err == nil, err
}

// Suspension is the nth time that the run had only callbacks to wait for.
func (r Run) Suspension(n int) Document[Suspension] { return in[Suspension](r, "suspension.%d", n) }

// Claim is the nth claim on a suspension. The first resumes the run; each later
// one supersedes a holder that was seen dead.
func (r Run) Claim(suspension, n int) Document[Claim] {
	return in[Claim](r, "claim.%d.%d", suspension, n)
}

// Cancellation orders the run to stop.
func (r Run) Cancellation() Document[Cancellation] { return in[Cancellation](r, "cancellation") }

// ForcedCancellation orders the run to stop, with its on_cancel handlers.
func (r Run) ForcedCancellation() Document[Cancellation] {
	return in[Cancellation](r, "cancellation.forced")
}

// End finishes the run.
func (r Run) End() Document[End] { return in[End](r, "end") }

// Delete removes every document of the run, in no particular order.
func (r Run) Delete() error { return r.store.Delete(r.folder()) }

// Replay reads the whole journal.
func (r Run) Replay() (*History, error) {
	pages, err := r.store.List(r.folder() + "/journal")
	if err != nil {
		return nil, err
	}
	history := &History{}
	if err := r.CatchUp(history, func(Progress) {}); err != nil {
		return nil, err
	}
	if history.Pages < len(pages) {
		return nil, r.Page(history.Pages+1).unreadable(ErrDamaged, errors.New("it is missing"))
	}
	return history, nil
}

// CatchUp adds to history the pages that it lacks, telling moved of each
// transition of a step.
func (r Run) CatchUp(history *History, moved func(Progress)) error {
	for {
		next := r.Page(history.Pages + 1)
		page, err := next.Get()
		if errors.Is(err, store.ErrNotFound) {
			return nil
		} else if err != nil {
			return err
		}
		if err := history.check(page); err != nil {
			return next.unreadable(ErrDamaged, err)
		}
		for _, progress := range history.Add(page) {
			moved(progress)
		}
	}
}

// Document is the place of one document of type T.
type Document[T any] struct {
	store store.Store
	key   string
}

type envelope[T any] struct {
	Version int `json:"version"`
	Data    *T  `json:"data"`
}

func encode[T any](value T) ([]byte, error) {
	format := version[T]()
	if snapshot, ok := any(value).(Snapshot); ok {
		format = snapshot.format()
	}
	var data bytes.Buffer
	err := httpjson.Encode(&data, envelope[T]{format, &value})
	return data.Bytes(), err
}

// Create writes the document durably, or returns store.ErrExists.
func (d Document[T]) Create(value T) error {
	data, err := encode(value)
	if err != nil {
		return err
	}
	return d.store.Create(d.key, data)
}

// Assert is Create for a writer that tries again after an error, which may have
// come too late to stop the write: finding this very value there is success.
func (d Document[T]) Assert(value T) error {
	err := d.Create(value)
	if !errors.Is(err, store.ErrExists) {
		return err
	}
	found, getErr := d.store.Get(d.key)
	if ours, _ := encode(value); getErr != nil || bytes.Equal(found, ours) {
		return getErr
	}
	return err
}

// Get reads the document, or returns store.ErrNotFound.
func (d Document[T]) Get() (T, error) {
	var none T
	data, err := d.store.Get(d.key)
	if err != nil {
		return none, fmt.Errorf("cannot read %s: %w", d.key, err)
	}
	// A newer document may not fit T; Unmarshal fills in the version all the same.
	var read envelope[T]
	err = json.Unmarshal(data, &read)
	switch {
	case read.Version > version[T]():
		return none, d.unreadable(ErrNewer, fmt.Errorf("its format is %d, and this one reads up to %d", read.Version, version[T]()))
	case err != nil:
		return none, d.unreadable(ErrDamaged, err)
	case read.Version < 1 || read.Data == nil:
		return none, d.unreadable(ErrDamaged, errors.New("it has no version or no data"))
	}
	return *read.Data, nil
}

// Exists reports whether the document has been created.
func (d Document[T]) Exists() (bool, error) { return d.store.Exists(d.key) }

// Delete removes the document. Only a purge does that.
func (d Document[T]) Delete() error { return d.store.Delete(d.key) }

func (d Document[T]) unreadable(how, cause error) error {
	return fmt.Errorf("cannot read %s: %w: %w", d.key, how, cause)
}
