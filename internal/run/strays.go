package run

import (
	"fmt"
	"strings"

	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/schedule"
	"github.com/holdfast/holdfast/ipc"
)

// strays says what the tasks of a run and of all below it have left that may still be at work.
func (e *Engine) strays(id string) (string, error) {
	const most = 5
	var left []string
	for member, err := range e.ledger.Run(id).Family() {
		if err != nil {
			return "", err
		}
		found, err := e.options.Runner.Strays(member.ID, e.options.Self.Boot)
		if err != nil {
			return "", err
		}
		left = append(left, found...)
		if len(left) >= most {
			break
		}
	}
	return strings.Join(left[:min(len(left), most)], "; "), nil
}

// refuseBesideStrays keeps a retry from starting a second copy of what a run has left.
func (e *Engine) refuseBesideStrays(id string) error {
	switch left, err := e.strays(id); {
	case err != nil:
		return fmt.Errorf("cannot retry run %s: cannot tell whether its tasks have left a process: %w", id, err)
	case left != "":
		return refuse.With(ipc.KindConflict, "cannot retry run %s, since a second copy would run beside a stray: %s; end that or wait for it, and retry again", id, left)
	}
	return nil
}

// heedStrays keeps a child flow that has failed from being tried again beside what it has left.
func (d *driver) heedStrays(child string, outcome schedule.Outcome) schedule.Outcome {
	if outcome.State != ledger.Failed {
		return outcome
	}
	left, err := d.engine.strays(child)
	if err != nil {
		left = fmt.Sprintf("holdfast cannot tell whether it has left a process: %v", err)
	}
	if left != "" {
		outcome.Failure.Kind = ledger.Retained
		outcome.Failure.Message += "; it is not tried again, since " + left
	}
	return outcome
}
