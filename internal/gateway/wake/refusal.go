// Package wake turns the daemon's answer to an ensure into what a caller needs:
// a connection that is known to reach the ID's process, or a refusal that a
// stranger may be shown.
package wake

import (
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/holdfast/holdfast/ipc"
)

// Reason is the stable word for why a request was not served. As an error, it
// is wrapped with the details, which are for the operator alone.
type Reason string

// The reasons, as docs/gateway.md lists them.
const (
	BadRequest      Reason = "bad-request"
	NoRoute         Reason = "no-route"
	InvalidInstance Reason = "invalid-instance"
	UnknownID       Reason = "unknown-id"
	RateLimited     Reason = "rate-limited"
	StartFailed     Reason = "start-failed"
	Unreachable     Reason = "unreachable"
	ForeignListener Reason = "foreign-listener"
	NoAnswer        Reason = "no-answer"
	AtCapacity      Reason = "at-capacity"
	Cordoned        Reason = "cordoned"
	Retained        Reason = "retained"
	Occupied        Reason = "occupied"
	Disabled        Reason = "disabled"
	Elsewhere       Reason = "elsewhere"
	Overloaded      Reason = "overloaded"
	Unavailable     Reason = "unavailable"
	SlowStart       Reason = "slow-start"
	Waking          Reason = "waking"
)

func (r Reason) Error() string { return string(r) }

// Status is the HTTP status that goes with the reason.
func (r Reason) Status() int {
	switch r {
	case BadRequest:
		return http.StatusBadRequest
	case NoRoute, InvalidInstance, UnknownID:
		return http.StatusNotFound
	case RateLimited:
		return http.StatusTooManyRequests
	case AtCapacity, Cordoned, Retained, Occupied, Disabled, Elsewhere, Overloaded, Unavailable, Waking:
		return http.StatusServiceUnavailable
	case SlowStart:
		return http.StatusGatewayTimeout
	}
	return http.StatusBadGateway
}

// Pause is the number of seconds after which to ask again, or 0 if waiting is unlikely to help.
func (r Reason) Pause() int {
	switch status := r.Status(); {
	case r == Waking, r == SlowStart:
		return 1
	case status == http.StatusServiceUnavailable, status == http.StatusTooManyRequests:
		return 5
	}
	return 0
}

// Mark sets the headers of a refusal.
func (r Reason) Mark(header http.Header) {
	header.Set("Holdfast-Reason", string(r))
	header.Set("Cache-Control", "no-store")
	if status := r.Status(); status == http.StatusServiceUnavailable || status == http.StatusTooManyRequests {
		header.Set("Retry-After", strconv.Itoa(r.Pause()))
	}
}

// Refuse answers a request with the reason, and nothing more.
func (r Reason) Refuse(w http.ResponseWriter) {
	r.Mark(w.Header())
	status := r.Status()
	http.Error(w, fmt.Sprintf("%d %s: %s", status, http.StatusText(status), r), status)
}

// ReasonOf finds the reason in an error. One without it came from the exchange
// with the process.
func ReasonOf(err error) Reason {
	if reason, ok := errors.AsType[Reason](err); ok {
		return reason
	}
	return NoAnswer
}

// Away is the error for an ID that another host of the fleet holds. Gateway is
// that host's, if it names one.
type Away struct{ Gateway, Detail string }

func (a *Away) Error() string { return string(Elsewhere) + ": " + a.Detail }
func (a *Away) Unwrap() error { return Elsewhere }

// Judge returns nil if the answer to an ensure says that the ID's own process
// may be sent requests, and otherwise an error with a Reason.
func Judge(result ipc.Result, err error) error {
	if err != nil {
		return fmt.Errorf("%w: %w", ofError(err), err)
	}
	reason, detail := StartFailed, result.Message
	switch result.Outcome {
	case ipc.OutcomeReady, ipc.OutcomeRunning:
		// Only its warning tells of a live ID whose address is served from outside its tree.
		if result.Managed && !strings.Contains(result.Warning, " is served by ") {
			return nil
		}
		reason, detail = ForeignListener, result.Warning
	case ipc.OutcomePending:
		reason = SlowStart
	case ipc.OutcomeRetained:
		reason = Retained
	case ipc.OutcomeOccupied:
		if Reason(result.Reason) == Elsewhere {
			return &Away{result.Gateway, detail}
		}
		if reason = Reason(result.Reason); reason != AtCapacity && reason != Cordoned && reason != Unreachable && reason != Disabled {
			reason = Occupied
		}
	default:
		if result.TimedOut {
			reason = SlowStart
		}
	}
	return fmt.Errorf("%w: %s", reason, detail)
}

func ofError(err error) Reason {
	if refusal, ok := errors.AsType[*ipc.Error](err); ok {
		switch refusal.Kind {
		case ipc.KindUnknownID:
			return UnknownID
		case ipc.KindInvalid, ipc.KindInternal:
			return StartFailed
		}
	}
	return Unavailable
}
