package run

import (
	"crypto/sha256"
	"encoding/base32"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/store"
)

// IDFor returns the ID of the run that a request with this request ID makes. Since
// it is computed, a request that comes again finds its run with no record of its own.
func IDFor(requestID string) string {
	sum := sha256.Sum256([]byte(requestID))
	return strings.ToLower(base32.StdEncoding.EncodeToString(sum[:])[:nameLength])
}

func checkRequestID(requestID string) error {
	if len(requestID) > maxKey {
		return fmt.Errorf("the request ID is %d bytes long: the limit is %d", len(requestID), maxKey)
	}
	return nil
}

// runFor names the run that a request is to make.
func (e *Engine) runFor(requestID string) ledger.Run {
	if requestID == "" {
		return e.ledger.Run(randomName())
	}
	return e.ledger.Run(IDFor(requestID))
}

// answerAgain gives the answer that the request which made the run was due, or
// store.ErrNotFound if the run has not been made.
func (e *Engine) answerAgain(run ledger.Run) (Started, error) {
	defer e.births.take(run.ID)()
	return answerFrom(run)
}

func answerFrom(run ledger.Run) (Started, error) {
	header, err := run.Header().Get()
	if err != nil && !errors.Is(err, ledger.ErrDamaged) {
		return Started{}, err
	}
	return Started{Run: run.ID, Created: true, Handle: header.Handle, Warning: header.Warning}, nil
}

// create makes a run and sets it going, unless it has been made already.
func (e *Engine) create(run ledger.Run, graph *flow.Graph, snapshot ledger.Snapshot, header ledger.Header) (Started, error) {
	defer e.births.take(run.ID)()
	if started, err := answerFrom(run); !errors.Is(err, store.ErrNotFound) {
		return started, err
	}
	if err := e.clearDebris(run); err != nil {
		return Started{}, fmt.Errorf("cannot record the run: %w", err)
	}
	header.Created = time.Now().Round(0) // a run's age goes by the wall clock
	header.Handle = newHandle(run.ID)
	snapshot.Line = header.Line
	snapshot.Retry = header.Retry
	if header.Parent == "" {
		header.Exclusive = snapshot.Exclusive
		if snapshot.Lifetime > 0 {
			header.Expires = header.Created.Add(snapshot.Lifetime)
		}
	}

	d := e.newDriver(run, header.TraceID, 0)
	d.graph, d.snapshot = graph, snapshot
	// Enlisting first keeps the engine open, and the sweeper from giving the run a second driver.
	if err := e.enlist(d); err != nil {
		return Started{}, err
	}
	queued, err := e.record(run, snapshot, header)
	e.catalogue.add(run.ID, header) // even a write that failed may have left the header
	if err != nil {
		return Started{}, e.abort(d, err)
	}
	e.emitRun(run.ID, "started", "trace "+header.TraceID)
	if queued {
		e.emitRun(run.ID, "queued", "")
		e.driverLeft(d, nil)
	} else {
		go d.drive()
	}
	return Started{Run: run.ID, Created: true, Handle: header.Handle, Warning: header.Warning}, nil
}

// clearDebris removes what a crash left of an earlier try to make the run.
func (e *Engine) clearDebris(run ledger.Run) error {
	if begun, err := run.Snapshot().Exists(); !begun {
		return err
	}
	return e.erase(run)
}

// record writes a run's first documents. All are debris until the header, which comes last.
func (e *Engine) record(run ledger.Run, snapshot ledger.Snapshot, header ledger.Header) (queued bool, err error) {
	if err := run.Snapshot().Create(snapshot); err != nil {
		return false, err
	}
	if header.Key != "" {
		if err := e.ledger.Lookup(header.Key).Create(ledger.Lookup{Run: run.ID}); err != nil {
			return false, err
		}
	}
	if header.Exclusive != "" {
		return e.enqueue(run, header)
	}
	return false, run.Header().Create(header)
}

// abort takes back a run that could not be recorded, or else says that it may still run.
func (e *Engine) abort(d *driver, cause error) error {
	eraseErr := e.erase(d.run)
	e.driverLeft(d, nil)
	if eraseErr != nil {
		if made, err := d.run.Header().Exists(); made || err != nil {
			return fmt.Errorf("cannot record run %s, nor take it back, so it may run: see `holdfast flow show %[1]s`: %w", d.run.ID, cause)
		}
	}
	return fmt.Errorf("cannot record the run: %w", cause)
}
