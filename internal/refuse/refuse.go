// Package refuse makes the errors that the API passes on to a caller with their kind.
package refuse

import (
	"fmt"

	"github.com/holdfast/holdfast/ipc"
)

// With returns an *ipc.Error of that kind, whose message is formatted as by fmt.Sprintf.
func With(kind ipc.Kind, format string, args ...any) error {
	return &ipc.Error{Kind: kind, Message: fmt.Sprintf(format, args...)}
}
