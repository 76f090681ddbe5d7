package cli

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/daemon"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor"
)

// status asks the daemon, or else reads the records.
func (a *app) status(ctx context.Context, ids ...string) (ipc.Status, error) {
	status, err := a.askStatus(ctx, ids)
	if err != nil || status.Daemon != nil && !status.Daemon.Unresponsive {
		return status, err
	}
	status.IDs, err = supervisor.Inspect(string(a.dir), ids...)
	if err != nil && status.Daemon != nil {
		err = refuse.With(ipc.KindUnavailable, "%s, and its records cannot be read: %v", silence(*status.Daemon), err)
	} else if errors.Is(err, unix.EACCES) || errors.Is(err, unix.ENOTDIR) {
		err = a.explainDial(err)
	}
	return status, err
}

// askStatus returns a nil Daemon only if it has seen that none runs.
func (a *app) askStatus(ctx context.Context, ids []string) (ipc.Status, error) {
	ctx, cancel := context.WithTimeout(ctx, answerTime)
	defer cancel()
	client := ipc.NewClient(a.dir.Control())
	defer client.Close()
	// A daemon that is starting or leaving has the lock and no socket for a moment.
	for ; ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
		running, lockErr := daemon.Running(a.dir)
		if !running && lockErr == nil {
			return ipc.Status{}, nil
		}
		status, err := await(ctx, a, func() (ipc.Status, error) { return client.Status(ctx, ids...) })
		if _, answered := errors.AsType[*ipc.Error](err); err == nil || answered {
			return status, err
		}
		if lockErr != nil && ctx.Err() == nil {
			return ipc.Status{}, a.explainDial(lockErr)
		}
	}
	return ipc.Status{Daemon: &ipc.Daemon{PID: a.silentPID(), Unresponsive: true}}, nil
}

// silentPID is 0 unless the socket's listener is the daemon, and visible from here.
func (a *app) silentPID() int {
	pid, _ := probe.Socket(a.dir.Control())
	if process, err := proc.Identify(pid); err == nil && proc.HasOpen(process, a.dir.DaemonLock()) {
		return pid
	}
	return 0
}

func silence(silent ipc.Daemon) string {
	who := "the daemon"
	if silent.PID != 0 {
		who = fmt.Sprintf("the daemon, pid %d,", silent.PID)
	}
	return fmt.Sprintf("%s has not answered in %s, so it may be paused or stuck", who, answerTime)
}

// noteSource says so if a status is not the daemon's own word.
func (a *app) noteSource(status ipc.Status) {
	switch {
	case status.Daemon == nil && !a.json:
		a.warnf("no daemon is running; this is from the records in %s", a.dir)
	case status.Daemon != nil && status.Daemon.Unresponsive:
		a.warnf("warning: %s; this is from the records in %s", silence(*status.Daemon), a.dir)
	}
}
