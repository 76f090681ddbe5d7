package host

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/holdfast/holdfast/internal/sys/proc"
)

// Caller identifies a process that asks to hold an ID, and names its terminal.
func (h *Host) Caller(pid int) (caller proc.Identity, terminal string, err error) {
	for fd := range 3 {
		target, _ := os.Readlink(fmt.Sprintf("/proc/%d/fd/%d", pid, fd))
		if strings.HasPrefix(target, "/dev/pts/") || strings.HasPrefix(target, "/dev/tty") {
			terminal = target
			break
		}
	}
	caller, err = proc.Identify(pid)
	return caller, terminal, err
}

// CallerTraits are the limits and priorities of a process that has given a command.
func (h *Host) CallerTraits(pid int) (*proc.Traits, error) {
	traits, err := proc.TraitsOf(pid)
	if err != nil {
		return nil, err
	}
	traits.Mounts = proc.MountsOf(pid)
	return &traits, nil
}

// Shortfall says what a new child has inherited from the daemon, against its
// caller's wishes, or returns "".
func (h *Host) Shortfall(child proc.Identity, wanted proc.Traits) string {
	worse := h.traits.Shortfall(wanted)
	if len(worse) > 0 {
		// A root daemon can undo most of that, so ask what the child really has.
		if has, err := proc.TraitsOf(child.PID); err == nil {
			has.Mounts = h.traits.Mounts
			left := has.Shortfall(wanted)
			worse = slices.DeleteFunc(worse, func(trait string) bool { return !slices.Contains(left, trait) })
		}
	}
	return explainShortfall(worse)
}

// Inherited is Shortfall for the services of a daemon that some command has started.
func Inherited() string {
	own, err := proc.TraitsOf(os.Getpid())
	clean, cleanErr := proc.CleanTraits()
	if err := errors.Join(err, cleanErr); err != nil {
		return "cannot tell what the child inherits from the daemon: " + err.Error()
	}
	own.Mounts = proc.MountsOf(os.Getpid())
	return explainShortfall(own.Shortfall(clean))
}

func explainShortfall(traits []string) string {
	if len(traits) == 0 {
		return ""
	}
	return fmt.Sprintf("the child has %s from the daemon, which cannot undo that; if the child needs otherwise, change the daemon's unit, "+
		"or run `holdfast shutdown` and start the daemon from a shell without them, and then restart the ID", strings.Join(traits, ", "))
}
