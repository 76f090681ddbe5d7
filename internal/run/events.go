package run

import (
	"fmt"
	"strings"
	"time"

	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/ipc"
)

// event describes a transition for the history and the broker. Those have more
// readers than the store, so it carries no message, output or value.
func (d *driver) event(at time.Time, transition ledger.Transition) ipc.Event {
	event := ipc.Event{Time: at, Run: d.run.ID, Formula: transition.Formula, Step: transition.Step}
	subject := "formula"
	if transition.Step != "" {
		step := &d.graph.Steps[d.index[transition.Step]]
		event.Formula, subject = d.graph.Formulas[step.Formula].Name, string(step.Kind)
		if step.Kind == flow.KindGate {
			subject = "healthgate"
		}
	}
	event.Type = "dag." + subject + "." + verb(subject, transition)

	var details []string
	if transition.Reason != "" {
		details = append(details, transition.Reason)
	}
	if failure := transition.Failure; failure != nil {
		details = append(details, string(failure.Kind))
		if failure.ExitCode != nil {
			details = append(details, fmt.Sprintf("status %d", *failure.ExitCode))
		} else if failure.Signal != "" {
			details = append(details, "signal "+failure.Signal)
		}
	}
	event.Detail = strings.Join(details, ": ")
	return event
}

func verb(subject string, transition ledger.Transition) string {
	switch state := transition.State; {
	case state == ledger.Running && subject == "healthgate":
		return "checking"
	case state == ledger.Running:
		return "started"
	case state == ledger.Succeeded && subject == "healthgate":
		return "passed"
	case state == ledger.Succeeded && subject == "formula":
		return "completed"
	case state == ledger.Pending && transition.Failure != nil:
		return "retrying"
	case state == ledger.Pending:
		return "interrupted"
	default:
		return string(state)
	}
}
