package ipc

import (
	"errors"
	"net/http"

	"github.com/holdfast/holdfast/internal/base/httpjson"
)

// Handler serves one route. An error that it returns before writing anything
// becomes the reply; one that is not an *Error has KindInternal.
type Handler func(http.ResponseWriter, *http.Request) error

func (h Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	err := h(w, r)
	if err == nil {
		return
	}
	reply := &Error{Kind: KindInternal, Message: err.Error()}
	if known, ok := errors.AsType[*Error](err); ok {
		reply.Kind = known.Kind
	} else if body, ok := errors.AsType[*httpjson.BodyError](err); ok {
		reply.Kind = KindInvalid
		if body.TooLarge {
			reply.Kind = KindTooLarge
		}
	}
	writeError(w, reply)
}
