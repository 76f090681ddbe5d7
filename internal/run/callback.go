package run

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/store"
	"github.com/holdfast/holdfast/ipc"
)

// The variables that tell an async task's command where its result goes.
const (
	envCallbackID    = "HOLDFAST_CALLBACK_ID"
	envCallbackURL   = "HOLDFAST_CALLBACK_URL"
	EnvCallbackToken = "HOLDFAST_CALLBACK_TOKEN"
)

// maxDepth keeps a result readable once documents have wrapped it.
const maxDepth = 100

// Answer is the body of a callback.
type Answer struct {
	Status ledger.ResultStatus `json:"status"`
	Result json.RawMessage     `json:"result,omitempty"`
	// RequestID makes a word on progress safe to send again, as a result is without one.
	RequestID string `json:"request_id,omitempty"`
}

// Receipt acknowledges an answer. Recorded is false if another came first, and
// Status is that of the one that counts.
type Receipt struct {
	Callback string              `json:"callback"`
	Run      string              `json:"run"`
	Step     string              `json:"step"`
	Recorded bool                `json:"recorded"`
	Status   ledger.ResultStatus `json:"status"`
}

// Complete records the result or the progress of an async task, durably before it returns. It
// calls read only for the right token, so a stranger cannot make it read a body.
func (e *Engine) Complete(id, token string, read func() (Answer, error)) (Receipt, error) {
	runID, _, _ := strings.Cut(id, "-")
	run := e.ledger.Run(runID)
	callback, err := authorize(run, id, token)
	if err != nil {
		return Receipt{}, err
	}
	answer, err := read()
	if err != nil {
		return Receipt{}, err
	}
	if answer.Status != ledger.ResultCompleted && answer.Status != ledger.ResultFailed && answer.Status != ledger.ResultProgress {
		return Receipt{}, refuse.With(ipc.KindInvalid, `the status is %.40q: it must be "completed", "failed" or "progress"`, answer.Status)
	}
	if nestsTooDeep(answer.Result) {
		return Receipt{}, refuse.With(ipc.KindTooLarge, "the result is nested past the limit of %d levels", maxDepth)
	}

	result := ledger.Result{Time: time.Now(), Status: answer.Status, Value: answer.Result}
	if (ledger.Ticket{Expires: callback.Expires}).Expired(result.Time) {
		result = ledger.Result{Time: result.Time, Status: ledger.ResultExpired}
	}
	if result.Status != ledger.ResultProgress {
		err = run.Result(id).Create(result)
		defer e.wake(runID, id) // even a write that failed may have left the document
	} else if closed, lookErr := run.Result(id).Exists(); closed {
		err = store.ErrExists
	} else if lookErr != nil {
		return Receipt{}, lookErr
	} else if err := e.addNote(run, id, callback.Step, answer); err != nil {
		return Receipt{}, err
	}
	recorded := err == nil
	if errors.Is(err, store.ErrExists) {
		result, err = run.Result(id).Get()
	}
	switch {
	case err != nil:
		return Receipt{}, fmt.Errorf("cannot record the result; send it again: %w", err)
	case result.Status == ledger.ResultExpired:
		return Receipt{}, refuse.With(ipc.KindDenied, "the token of callback %s expired at %s", id, callback.Expires.UTC().Format(time.RFC3339))
	case result.Status == ledger.ResultWithdrawn:
		return Receipt{}, refuse.With(ipc.KindConflict, "callback %s is no longer awaited: its task was cancelled or its command failed", id)
	}
	return Receipt{Callback: id, Run: runID, Step: callback.Step, Recorded: recorded, Status: result.Status}, nil
}

func authorize(run ledger.Run, id, token string) (ledger.Callback, error) {
	callback, err := ledger.Callback{}, store.ErrNotFound
	if store.ValidName(id) {
		callback, err = run.Callback(id).Get()
	}
	if errors.Is(err, store.ErrNotFound) || errors.Is(err, store.ErrBadKey) {
		return callback, refuse.With(ipc.KindNotFound, "no callback is called %.80q: use the $%s that the task was given", id, envCallbackID)
	} else if err != nil {
		return callback, err
	}
	if hash := sha256.Sum256([]byte(token)); subtle.ConstantTimeCompare(hash[:], callback.TokenSHA256) != 1 {
		return callback, refuse.With(ipc.KindDenied, "wrong or missing token for callback %s: send the task's $%s as a bearer token", id, EnvCallbackToken)
	}
	return callback, nil
}

// nestsTooDeep takes valid JSON. It is called for each result that is shown,
// where a decoder would be a hundred times slower.
func nestsTooDeep(value json.RawMessage) bool {
	depth, quoted := 0, false
	for i := 0; i < len(value) && depth <= maxDepth; i++ {
		switch c := value[i]; {
		case c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		case quoted:
		case c == '[', c == '{':
			depth++
		case c == ']', c == '}':
			depth--
		}
	}
	return depth > maxDepth
}
