package answer

import (
	"fmt"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/state/tenancy"
	"github.com/holdfast/holdfast/ipc"
)

// Barred is for an ID that is disabled, or being removed.
func Barred(id string, bar record.Bar) ipc.Result {
	if bar.Removal != nil {
		return Occupied(id, record.Life{}, "removing", fmt.Sprintf("it is being removed; `%s` says if anything is in the way", shell.Holdfast("status", id)))
	}
	message := "it is disabled"
	if bar.Disabled.Reason != "" {
		message += " (" + bar.Disabled.Reason + ")"
	}
	return Occupied(id, record.Life{}, "disabled", fmt.Sprintf("%s; `%s` lets it start", message, shell.Holdfast("enable", id)))
}

// Removed is for an ID that is forgotten.
func Removed(id string, data tenancy.Disowned) ipc.Result {
	result := ipc.Result{ID: id, Outcome: ipc.OutcomeRemoved}
	switch {
	case data.Deleted:
		result.Message = "deleted " + data.Dir
	case data.Dir != "":
		result.Message = "its data stays in " + data.Dir + ", which holdfast no longer looks after"
	}
	return result
}

// NotDeleted says why a removal that has deleted nothing did not do as a caller had asked.
func NotDeleted(data tenancy.Disowned) string {
	if data.Dir != "" {
		return "its data was not deleted, since another remove had no --data"
	}
	return "no data directory is on record for it: it had none, or that is deleted already, or an earlier remove has left it for you to delete"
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
