// Package poll carries out waits and health gates. It stores nothing.
package poll

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/run/ledger"
)

// Reading is one look at a target.
type Reading struct {
	Value flow.Value
	Err   error
}

// Source passes readings to done until that returns true or ctx ends.
type Source func(ctx context.Context, done func(Reading) bool)

var (
	// ErrNotFound is the target's own word that it does not exist.
	ErrNotFound = errors.New("the target was not found")
	// errNoFile means not found only to a wait that has seen the file.
	errNoFile = errors.New("the file does not exist")
)

// Wait reads source until the step's predicates or timeout decide, telling note
// what it sees. The value is the one that satisfied until. If ctx ends first, the
// failure means nothing.
func Wait(ctx context.Context, step *flow.Step, source Source, note func(string)) (flow.Value, *ledger.Failure) {
	began := time.Now()
	ctx, cancel := context.WithTimeout(ctx, step.Timeout)
	defer cancel()

	var (
		seen             sightings
		failure          *ledger.Failure
		satisfied, found bool
	)
	source(ctx, func(reading Reading) bool {
		seen.add(reading)
		missing := errors.Is(reading.Err, errNoFile)
		switch {
		case missing && found:
			failure = ledger.Fail(ledger.TargetNotFound, "wait %s cannot read %s: the file was there and is gone", step.Name, step.TargetText)
		case errors.Is(reading.Err, ErrNotFound):
			failure = ledger.Fail(ledger.TargetNotFound, "wait %s cannot read %s: %v", step.Name, step.TargetText, reading.Err)
		case reading.Err == nil && step.FailWhen != nil && step.FailWhen.Holds(reading.Value):
			failure = ledger.Fail(ledger.FailWhen, "wait %s gave up because %s; %s", step.Name, step.FailWhen.Text, seen)
		case reading.Err == nil && step.Until.Holds(reading.Value):
			satisfied = true
		default:
			found = !missing
			note(seen.String())
		}
		return satisfied || failure != nil
	})
	if !satisfied && failure == nil {
		failure = ledger.Fail(ledger.TimedOut, "wait %s timed out after %s waiting until %s; %s",
			step.Name, duration.Rough(time.Since(began)), step.Until.Text, seen)
	}
	return seen.value, failure
}

// sightings keeps the last value through later errors, since both help.
type sightings struct {
	value    flow.Value
	hasValue bool
	err      error
}

func (s *sightings) add(reading Reading) {
	if s.err = reading.Err; s.err == nil {
		s.value, s.hasValue = reading.Value, true
	}
}

func (s sightings) String() string {
	var parts []string
	if s.hasValue {
		parts = append(parts, "last value: "+s.value.String())
	}
	if s.err != nil {
		parts = append(parts, fmt.Sprintf("last read failed: %v", s.err))
	}
	if parts == nil {
		return "no read finished"
	}
	return strings.Join(parts, "; ")
}

// Gate polls check until it gives no error, and otherwise is like Wait.
func Gate(ctx context.Context, step *flow.Step, check Reader, note func(string)) *ledger.Failure {
	began := time.Now()
	ctx, cancel := context.WithTimeout(ctx, step.Timeout)
	defer cancel()

	last, passed := "no check finished", false
	checks := Share(check)
	// A check may be a whole smoke test, and nothing else waits for its turn.
	checks.patience = max(checks.patience, step.Timeout/2)
	checks.Every(step.Interval, began)(ctx, func(reading Reading) bool {
		if passed = reading.Err == nil; !passed {
			last = "last check: " + reading.Err.Error()
			note(last)
		}
		return passed
	})
	if passed {
		return nil
	}
	return ledger.Fail(ledger.TimedOut, "gate %s timed out after %s; %s", step.Name, duration.Rough(time.Since(began)), last)
}
