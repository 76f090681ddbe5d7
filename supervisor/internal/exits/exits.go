// Package exits reads the status of a process, and of a life that has had several leaders.
package exits

import (
	"fmt"

	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
)

// Failed is false for a status that nobody saw.
func Failed(exit ipc.Exit) bool { return exit.Signal != nil || exit.Code != nil && *exit.Code != 0 }

// Zero is false for a status that nobody saw.
func Zero(exit ipc.Exit) bool { return exit.Code != nil && *exit.Code == 0 }

// Succeeded is Zero, unless the life was ended for a failure.
func Succeeded(exit ipc.Exit) bool { return Zero(exit) && !idstate.IsFailure(exit.Cause) }

// OfLife is the status of a life, from that of its last leader. The first failure
// stands, and no success makes up for a status that nobody saw.
func OfLife(earlier *ipc.Exit, last ipc.Exit) ipc.Exit {
	if earlier == nil || !Failed(*earlier) && Failed(last) {
		return last
	}
	return *earlier
}

// AfterHandover is what stays on record of a life's leaders, once another has ended.
func AfterHandover(earlier *ipc.Exit, exit ipc.Exit) *ipc.Exit {
	soFar := OfLife(earlier, exit)
	if Zero(soFar) {
		return nil
	}
	return &soFar
}

// Describe completes a sentence that begins with "it".
func Describe(exit ipc.Exit) string {
	switch {
	case exit.Cause == idstate.OutOfMemory:
		return "was killed by the kernel, out of memory"
	case exit.Cause != "":
		return Describe(ipc.Exit{Code: exit.Code, Signal: exit.Signal}) + " (" + exit.Cause + ")"
	case exit.Signal != nil:
		return "was killed by SIG" + *exit.Signal
	case exit.Code != nil:
		return fmt.Sprintf("exited with code %d", *exit.Code)
	}
	return "ended with an unknown status"
}
