package ipc

import "net/http"

// Error is a refused or failed request. Scripts may rely on Kind.
type Error struct {
	Kind    Kind   `json:"kind"`
	Message string `json:"message"`
}

func (e *Error) Error() string { return e.Message }

// Kind classifies an Error.
type Kind string

// The kinds of Error.
const (
	KindInvalid     Kind = "invalid"      // a bad ID, option, file or body
	KindTooLarge    Kind = "too-large"    // input past a stated limit
	KindUnknownID   Kind = "unknown-id"   // no command, service or record for the ID
	KindNotFound    Kind = "not-found"    // no such route, run or callback
	KindConflict    Kind = "conflict"     // not possible in the present state
	KindDenied      Kind = "denied"       // the caller may not do this
	KindRateLimited Kind = "rate-limited" // try again later
	KindUnavailable Kind = "unavailable"  // no daemon, or it is shutting down
	KindInternal    Kind = "internal"     // holdfast itself failed
)

func (k Kind) httpStatus() int {
	switch k {
	case KindInvalid:
		return http.StatusBadRequest
	case KindTooLarge:
		return http.StatusRequestEntityTooLarge
	case KindUnknownID, KindNotFound:
		return http.StatusNotFound
	case KindConflict:
		return http.StatusConflict
	case KindDenied:
		return http.StatusForbidden
	case KindRateLimited:
		return http.StatusTooManyRequests
	case KindUnavailable:
		return http.StatusServiceUnavailable
	}
	return http.StatusInternalServerError
}

type errorBody struct {
	Error *Error `json:"error"`
}
