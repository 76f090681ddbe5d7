package daemon

import (
	"context"
	"fmt"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/run/task"
	"github.com/holdfast/holdfast/internal/state/history"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor"
	"github.com/holdfast/holdfast/systemd"
)

// reportToSystemd announces readiness, and keeps the status line up to date.
func (d *daemon) reportToSystemd() {
	systemd.Ready(d.statusLine())
	for {
		select {
		case <-d.ctx.Done():
			return
		case <-d.changed:
			// An event comes just before the change of state that it tells of.
			settle(d.ctx, 500*time.Millisecond)
			systemd.Status(d.statusLine())
		}
	}
}

func (d *daemon) statusLine() string {
	entries, _ := d.supervisor.Status() // only a bad ID is an error
	var live, retained int
	for _, entry := range entries {
		switch entry.State {
		case ipc.StateRetained:
			retained++
		case ipc.StateDormant, ipc.StateBackoff:
		default:
			live++
		}
	}
	line := fmt.Sprintf("%d live, %d retained", live, retained)
	if retained > 0 {
		line += ": see holdfast status --retained"
	}
	return line
}

// checkAlive does what a caller does, through the socket, the server, the
// supervisor's locks and the state directory.
func (d *daemon) checkAlive(ctx context.Context) error {
	client := ipc.NewClient(d.Dir.Control())
	defer client.Close()
	_, err := client.Status(ctx, "holdfast-watchdog")
	if err != nil && d.ctx.Err() == nil {
		d.log.Warn().Err(err).Msg("the liveness check failed")
	}
	return err
}

// StopChildren stands in for a daemon that has gone, for long enough to stop
// every child as a shutdown with StopAll would. It serves no socket.
func StopChildren(ctx context.Context, options Options) error {
	unix.Umask(0o077)
	entries, err := supervisor.Inspect(string(options.Dir))
	if err != nil || !slices.ContainsFunc(entries, func(entry ipc.Entry) bool { return entry.State != ipc.StateDormant }) {
		return err
	}
	// As when activated, wait for the lock without trying the socket, which is systemd's.
	hold := &control{dir: options.Dir, activated: true}
	if err := hold.takeLock(); err != nil {
		return fmt.Errorf("cannot stop the children: %w", err)
	}
	defer hold.lock.Close()

	d := &daemon{Options: options, log: newLogger(os.Stderr), history: history.NewWriter(options.Dir.History(), history.FileLimit)}
	defer d.history.Close()
	_ = d.services.load(d.Config) // stopping needs only the records
	stops := &task.Stops{Dir: d.Dir}
	record := func(event ipc.Event) {
		_ = d.history.Append(event) // the log has it regardless
		d.logEvent(event)
	}
	d.supervisor, err = supervisor.Open(supervisor.Config{Dir: string(d.Dir), Services: d.services.find, Events: record, Stopping: stops.Note})
	if err != nil {
		return fmt.Errorf("cannot stop the children: %w", err)
	}
	defer d.supervisor.Close()
	if retained := d.supervisor.StopAll(ctx); len(retained) > 0 {
		return fmt.Errorf("cannot stop the children: %d outlived the grace, among them %q", len(retained), retained[0].ID)
	}
	return nil
}
