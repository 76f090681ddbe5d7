// Package daemon puts the supervisor, the service files, flows and the API
// together into one process. It holds nothing that a child depends on, so it
// may be killed at any time.
package daemon

import (
	"context"
	"os"
	"os/signal"
	"sync"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/version"
	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/state/history"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor"
	"github.com/holdfast/holdfast/systemd"
)

// Options set up the daemon.
type Options struct {
	Dir places.Dir
	// Config is where the service files are.
	Config    string
	Tracking  string
	Delegated bool
	// StopOnExit stops every child before an orderly exit.
	StopOnExit bool
	// Autostarted says that nobody chose what it inherits: some command started it.
	Autostarted bool
	// Listening, if set, is called once callers can connect.
	Listening func()
}

type daemon struct {
	Options
	log        zerolog.Logger
	history    *history.Writer
	services   services
	supervisor *supervisor.Supervisor
	server     *ipc.Server
	control    *control
	flows      flows
	fleet      *fleet.Member
	gateways   gateways
	metrics    metrics
	exporter   *exporter
	trimmer    *trimmer
	// inherited is the warning about what its starter has left it with, if any.
	inherited string
	// changed hints that the counts in systemd's status line may be out of date.
	changed chan struct{}

	// ctx ends when the daemon should leave.
	ctx   context.Context
	leave context.CancelCauseFunc
}

// Run serves until a signal or a request ends it.
func Run(ctx context.Context, options Options) error {
	unix.Umask(0o077)
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, unix.SIGTERM, unix.SIGINT, unix.SIGHUP, unix.SIGPIPE)
	defer signal.Stop(signals)

	d := &daemon{Options: options, log: newLogger(os.Stderr), trimmer: newTrimmer(), changed: make(chan struct{}, 1)}
	d.ctx, d.leave = context.WithCancelCause(ctx)
	defer d.leave(nil)
	var err error
	if d.control, err = takeControl(options.Dir); err != nil {
		return err
	}
	defer d.control.release()
	d.history = history.NewWriter(options.Dir.History(), history.FileLimit)
	defer d.history.Close()
	if err := d.open(); err != nil {
		return err
	}

	var work sync.WaitGroup
	work.Go(d.serve)
	work.Go(func() { d.handleSignals(signals) })
	if systemd.Supervised() {
		work.Go(d.reportToSystemd)
		work.Go(func() { systemd.Watchdog(d.ctx, d.checkAlive) })
	}
	if d.Listening != nil {
		d.Listening()
	}
	<-d.ctx.Done()
	d.close()
	work.Wait()
	return nil
}

// open sweeps the records. Callers meanwhile wait in the socket's queue.
func (d *daemon) open() (err error) {
	// A bad file must not keep the daemon from adopting and stopping children.
	err = d.services.load(d.Config, nil)
	d.metrics.declare(d.services.current.Load().Names())
	d.flows.prepare(d)
	if err != nil {
		d.emit(ipc.Event{Type: "warning", Detail: "no service is declared until this is mended and reloaded: " + brief(err)})
	}
	d.emit(ipc.Event{Type: "daemon.started", PID: os.Getpid(), Detail: "version " + version.String()})
	d.prepareFleet(d.emit, true)
	d.gateways = d.openGateways()
	d.supervisor, err = supervisor.Open(supervisor.Config{
		Dir: string(d.Dir), Tracking: d.Tracking, Delegated: d.Delegated,
		Services: d.services.find, ServicesKnown: d.services.known, Events: d.emit, Stopping: d.flows.stops.Note, Fleet: d.fleet,
		Gateways: d.gateways,
	})
	if err != nil {
		return err
	}
	if err := d.recordSurroundings(); err != nil {
		d.log.Warn().Err(err).Msg("cannot record how the daemon was started, so the next may be started otherwise")
	}
	if d.Autostarted {
		d.inherited = host.Inherited()
	}
	d.server = d.newServer()
	if err := d.flows.open(d); err != nil {
		d.fleet.Close()
		d.supervisor.Close()
		return err
	}
	d.exporter = newExporter(d.writeMetrics, d.log)
	_ = d.apply(nil) // which reports for itself
	return nil
}

func (d *daemon) close() {
	systemd.Stopping()
	d.emit(ipc.Event{Type: "daemon.stopped", PID: os.Getpid(), Detail: context.Cause(d.ctx).Error()})
	// Stop listening first, so that a new caller starts or waits for the next daemon.
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	var serving sync.WaitGroup
	serving.Go(func() { d.server.Shutdown(ctx) })
	d.exporter.close()
	d.flows.close()
	d.fleet.Close()
	d.supervisor.Close()
	d.gateways.Close()
	d.flows.publisher.Close()
	serving.Wait()
}

type signalled struct{ os.Signal }

func (s signalled) Error() string { return "signal: " + s.String() }

func (d *daemon) handleSignals(signals <-chan os.Signal) {
	var stopping sync.WaitGroup
	defer stopping.Wait()
	for hurry := !d.stopsOnExit(); ; {
		select {
		case <-d.ctx.Done():
			return
		case received := <-signals:
			switch received {
			case unix.SIGHUP:
				_, _ = d.reload() // which reports for itself
			case unix.SIGPIPE: // whoever read our log has gone
			default:
				if hurry {
					d.leave(signalled{received})
					continue
				}
				hurry = true // a second signal does not wait
				stopping.Go(func() {
					d.stopAll()
					d.leave(signalled{received})
				})
			}
		}
	}
}
