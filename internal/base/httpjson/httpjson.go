// Package httpjson reads and writes the JSON bodies of every HTTP route.
package httpjson

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"unicode/utf8"
)

// MaxBody is the limit on a request body, unless its route has a lower one.
const MaxBody = 4 << 20

// BodyError is a request body that cannot be used.
type BodyError struct {
	TooLarge bool
	Message  string
}

func (e *BodyError) Error() string { return e.Message }

// Read decodes the one JSON object in the body of r, of at most limit bytes.
// It refuses unknown fields: a misspelt option must not pass for its default.
// Every error is a *BodyError.
func Read[T any](r *http.Request, limit int64) (T, error) {
	var value T
	if r.ContentLength > limit {
		return value, tooLarge(limit)
	}
	body, err := io.ReadAll(io.LimitReader(r.Body, limit+1))
	if err != nil {
		return value, &BodyError{Message: "cannot read the request body: " + err.Error()}
	}
	if int64(len(body)) > limit {
		return value, tooLarge(limit)
	}
	body = bytes.TrimSpace(bytes.TrimPrefix(body, []byte("\ufeff")))
	if !utf8.Valid(body) {
		return value, malformed("it is not UTF-8")
	}
	if len(body) == 0 || body[0] != '{' {
		return value, malformed("it must be an object, in braces")
	}
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&value); err != nil {
		if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
			return value, malformed(fmt.Sprintf("field %q cannot be a JSON %s", wrong.Field, wrong.Value))
		}
		return value, malformed(err.Error())
	}
	if decoder.InputOffset() != int64(len(body)) {
		return value, malformed("something follows the object")
	}
	return value, nil
}

func tooLarge(limit int64) error {
	return &BodyError{TooLarge: true, Message: fmt.Sprintf("the request body is over the limit of %d MiB", limit>>20)}
}

func malformed(why string) error {
	return &BodyError{Message: "malformed JSON in the request body: " + why}
}

// Write answers with value. A caller that has hung up is no error.
func Write[T any](w http.ResponseWriter, status int, value T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = Encode(w, value)
}

// Encode writes value as one line, leaving <, > and & readable.
func Encode[T any](w io.Writer, value T) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}
