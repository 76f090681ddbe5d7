package answer

import (
	"fmt"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
)

// Barred is for an ID that is disabled, or being removed.
func Barred(id string, bar record.Bar) ipc.Result {
	if bar.Removal != nil {
		return Occupied(id, record.Life{}, "removing", "it is being removed")
	}
	message := "it is disabled"
	if bar.Disabled.Reason != "" {
		message += " (" + bar.Disabled.Reason + ")"
	}
	return Occupied(id, record.Life{}, "disabled", fmt.Sprintf("%s; `%s` lets it start", message, shell.Holdfast("enable", id)))
}

// Removed is for an ID that is forgotten. Dir is the data directory that was recorded for it, if any.
func Removed(id, dir string, deleted bool) ipc.Result {
	result := ipc.Result{ID: id, Outcome: ipc.OutcomeRemoved}
	switch {
	case dir != "" && deleted:
		result.Message = "deleted " + dir
	case dir != "":
		result.Message = "its data stays in " + dir
	case deleted:
		result.Warning = "no data directory is recorded for it, so none was deleted"
	}
	return result
}

// WithBar adds to an entry what keeps its ID down. Failure says why a removal is stuck, if it is.
func WithBar(entry ipc.Entry, bar record.Bar, failure string) ipc.Entry {
	entry.Disabled = bar.Disabled
	if bar.Removal != nil {
		entry.Removing = true
		entry.Detail = failure
	}
	return entry
}

// Failure is the sentence of an answer that is no success.
func Failure(result ipc.Result, err error) string {
	if err != nil {
		return err.Error()
	}
	return result.Message
}
