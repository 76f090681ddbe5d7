package host

import (
	"context"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// AwaitProcess returns once the process has ended, with its status if that can
// be had. One that has ended answers even if ctx has too.
func (h *Host) AwaitProcess(ctx context.Context, process proc.Identity) (ipc.Exit, error) {
	if process == (proc.Identity{}) {
		return ipc.Exit{}, nil
	}
	switch status, err := h.parent.Await(ctx, process); {
	case !status.Known:
		return ipc.Exit{}, err
	case status.Signaled():
		return ipc.Exit{Signal: new(SignalName(status.Signal()))}, nil
	default:
		return ipc.Exit{Code: new(status.ExitStatus())}, nil
	}
}

// AwaitLeader is AwaitProcess that also returns when the leader of id names a
// successor, with MAINPID=.
func (h *Host) AwaitLeader(ctx context.Context, id string, leader proc.Identity) (exit ipc.Exit, successor proc.Identity, err error) {
	if notify := h.lookUpTracked(id).notify; notify != nil && leader != (proc.Identity{}) {
		ended, err := h.parent.Ended(leader)
		for over := false; err == nil; {
			successor, changed := notify.successorOf(leader)
			if successor != (proc.Identity{}) {
				return exit, successor, nil
			}
			if over {
				break
			}
			select {
			case <-ended:
				over = true // Look once more, since its last message may not have been read yet.
			case <-changed:
			case <-ctx.Done():
				err = ctx.Err()
			}
		}
		if err != nil {
			return exit, successor, err
		}
	}
	exit, err = h.AwaitProcess(ctx, leader)
	return exit, successor, err
}

// Forget drops the status of a process that no longer matters.
func (h *Host) Forget(process proc.Identity) { h.parent.Forget(process) }

// SignalOne signals a single process.
func (h *Host) SignalOne(process proc.Identity, signal unix.Signal) error {
	return process.SignalAndWake(signal)
}

// SignalName returns a name such as "KILL".
func SignalName(signal unix.Signal) string {
	if name := unix.SignalName(signal); name != "" {
		return strings.TrimPrefix(name, "SIG")
	}
	return strconv.Itoa(int(signal))
}
