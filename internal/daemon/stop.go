package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/rs/zerolog"
	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/run/task"
	"github.com/holdfast/holdfast/internal/state/history"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor"
)

// stopAll stops every child, and returns those that were not seen to stop.
func (d *daemon) stopAll() []ipc.Result {
	d.flows.halt()
	return d.supervisor.StopAll(d.ctx)
}

// stopsOnExit is true where nothing would be left to stop the children, or the
// kernel would kill them unwarned, as it does when a namespace's pid 1 exits.
func (d *daemon) stopsOnExit() bool { return d.StopOnExit || os.Getpid() == 1 }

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
	return standIn(ctx, options, newLogger(os.Stderr))
}

// Sweep clears away the records and cgroups of children that have ended with no
// daemon to see it, and starts nothing.
func Sweep(ctx context.Context, options Options) error {
	store, err := record.Open(options.Dir)
	if err != nil {
		return err
	}
	if held, err := store.AnyHeld(); !held {
		return err
	}
	unix.Umask(0o077)
	lock, err := proc.OpenWitness(options.Dir.DaemonLock())
	if errors.Is(err, proc.ErrSurvivor) {
		return nil // a daemon has started, and sweeps
	} else if err != nil {
		return err
	}
	defer lock.Close()
	return standIn(ctx, options, zerolog.Nop())
}

// standIn needs the daemon's lock.
func standIn(ctx context.Context, options Options, log zerolog.Logger) (err error) {
	d := &daemon{Options: options, log: log, history: history.NewWriter(options.Dir.History(), history.FileLimit)}
	defer d.history.Close()
	_ = d.services.load(d.Config, nil) // stopping needs only the records
	stops := &task.Stops{Dir: d.Dir}
	keep := func(event ipc.Event) {
		_ = d.history.Append(event) // the log has it regardless
		d.logEvent(event)
	}
	d.prepareFleet(keep, false)
	d.supervisor, err = supervisor.Open(supervisor.Config{
		Dir: string(d.Dir), Services: d.services.find, ServicesKnown: d.services.known, Events: keep, Stopping: stops.Note, StopOnly: true, Fleet: d.fleet,
	})
	if err != nil {
		return fmt.Errorf("cannot stop the children: %w", err)
	}
	defer d.supervisor.Close()
	defer d.fleet.Close()
	if retained := d.supervisor.StopAll(ctx); len(retained) > 0 {
		return fmt.Errorf("cannot stop the children: %d outlived the grace, among them %q", len(retained), retained[0].ID)
	}
	return nil
}
