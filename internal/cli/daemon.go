package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"runtime"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/base/version"
	"github.com/holdfast/holdfast/internal/daemon"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/sys/atomicfile"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

func (a *app) daemonCommand() *cobra.Command {
	var detach, report bool
	var options daemon.Options
	command := &cobra.Command{
		Use:   "daemon",
		Short: "Run the daemon in the foreground",
		Long: `Run the daemon of the state directory. Commands that need one start it
themselves, so this is for service managers, containers and debugging.

It first adopts whatever an earlier daemon left running. SIGHUP rereads the
service files; SIGTERM and SIGINT end it and leave the children running. As
pid 1, or with --stop-on-exit, it stops them first; a second signal does not wait.
HOLDFAST_TRACKING is auto (the default), cgroup or process.`,
		Example: "  holdfast daemon\n  HOLDFAST_TRACKING=process holdfast daemon --detach",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			if detach {
				return a.detach(command.Context(), options)
			}
			config, err := places.Config(a.configFlag)
			if err != nil {
				return err
			}
			options.Dir, options.Config, options.Tracking = a.dir, config, os.Getenv("HOLDFAST_TRACKING")
			if report {
				return runReporting(command.Context(), options)
			}
			return daemon.Run(command.Context(), options)
		},
	}
	command.Flags().BoolVar(&detach, "detach", false, "start it in the background unless one runs, and return once it listens")
	command.Flags().BoolVar(&options.Delegated, "delegated", false, "systemd has delegated this process's cgroup (Delegate=yes)")
	command.Flags().BoolVar(&report, "report", false, "tell descriptor 3 how the start went")
	command.Flags().BoolVar(&options.StopOnExit, "stop-on-exit", false, "stop every child before exiting (always so as pid 1)")
	command.Flags().BoolVar(&options.Autostarted, "autostarted", false, "shed the limits and priorities of the command that starts it")
	_ = command.Flags().MarkHidden("report")
	_ = command.Flags().MarkHidden("autostarted")
	return command
}

// listening is what a detached daemon reports if all is well.
const listening = "listening"

func runReporting(ctx context.Context, options daemon.Options) error {
	pipe := os.NewFile(3, "report")
	tell := func(text string) {
		_, _ = pipe.WriteString(text) // the starter may have gone, or been told already
		_ = pipe.Close()
	}
	options.Listening = func() { tell(listening) }
	err := daemon.Run(ctx, options)
	if errors.Is(err, daemon.ErrRunning) {
		tell(listening)
		return nil
	}
	if err != nil {
		tell(err.Error())
	}
	return err
}

func (a *app) detach(ctx context.Context, options daemon.Options) error {
	if err := daemon.PrepareDir(a.dir); err != nil {
		return err
	}
	config, err := places.Config(a.configFlag)
	if err != nil {
		return err
	}
	own := daemon.Surroundings{Config: config, Environ: os.Environ()}
	command, err := a.daemonProcess(context.WithoutCancel(ctx), own, "--report", fmt.Sprint("--delegated=", options.Delegated),
		fmt.Sprint("--stop-on-exit=", options.StopOnExit), fmt.Sprint("--autostarted=", options.Autostarted))
	if err != nil {
		return err
	}
	if options.Autostarted {
		runtime.LockOSThread() // since priorities belong to a thread
		// The daemon warns of whatever is left.
		if clean, err := proc.CleanTraits(); err == nil {
			clean.Assume()
		}
	}
	// On a full disk it does without a log, so that children can still be stopped.
	if log, err := atomicfile.Open(a.dir.DaemonLog(), unix.O_WRONLY|unix.O_APPEND|unix.O_CREAT); err == nil {
		defer log.Close()
		command.Stdout, command.Stderr = log, log
	}
	reports, reporter, err := os.Pipe()
	if err != nil {
		return err
	}
	defer reports.Close()
	command.ExtraFiles[0] = reporter
	err = command.Start()
	_ = reporter.Close()
	if err != nil {
		return err
	}
	switch report, _ := io.ReadAll(reports); string(report) {
	case listening:
		return nil
	case "":
		return fmt.Errorf("it died while starting; see %s", a.dir.DaemonLog())
	default:
		return errors.New(string(report))
	}
}

func (a *app) shutdownCommand() *cobra.Command {
	var request daemon.ShutdownRequest
	command := &cobra.Command{
		Use:   "shutdown",
		Short: "End the daemon, leaving children running",
		Long: `End the daemon, and return once it is gone. Children keep running, and the
next daemon adopts them. With no daemon running this succeeds.

--stop-all first stops every child, and exits 4 if one cannot be seen to stop.
It keeps orders, so the next daemon starts what "start" and --restart asked for.`,
		Example: "  holdfast shutdown            # as before an upgrade\n  holdfast shutdown --stop-all",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			farewell, err := a.shutdown(command.Context(), request)
			if err != nil {
				return err
			}
			if a.json {
				_ = printJSON(a, farewell)
			}
			for _, result := range farewell.Retained {
				a.explain(result)
			}
			if len(farewell.Retained) > 0 {
				return exitRetained
			}
			return nil
		},
	}
	command.Flags().BoolVar(&request.StopAll, "stop-all", false, "stop every child first")
	return command
}

func (a *app) shutdown(ctx context.Context, request daemon.ShutdownRequest) (daemon.Farewell, error) {
	nothing := daemon.Farewell{Retained: []ipc.Result{}}
	if running, err := daemon.Running(a.dir); err == nil && !running {
		if !request.StopAll {
			return nothing, nil
		}
		status, err := a.status(ctx)
		if err != nil {
			return nothing, err
		}
		if !slices.ContainsFunc(status.IDs, func(entry ipc.Entry) bool { return entry.State != ipc.StateDormant }) {
			config, err := places.Config(a.configFlag)
			if err != nil {
				return nothing, err
			}
			return nothing, daemon.Sweep(ctx, daemon.Options{Dir: a.dir, Config: config})
		}
	}
	var process proc.Identity
	farewell, err := ask(ctx, a, func(client *ipc.Client) (daemon.Farewell, error) {
		process = a.daemonIdentity(ctx, client) // first, since it lets go of its lock before it exits
		return ipc.Call[daemon.Farewell](ctx, client, http.MethodPost, "/v1/shutdown", request)
	})
	if err != nil {
		return nothing, err
	}
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	if err := process.Await(ctx); err != nil {
		return farewell, fmt.Errorf("the daemon, pid %d, has not exited: %w", farewell.PID, err)
	}
	return farewell, nil
}

// daemonIdentity is zero if the daemon's pid means something else here, as it
// does from another pid namespace.
func (a *app) daemonIdentity(ctx context.Context, client *ipc.Client) proc.Identity {
	status, err := client.Status(ctx, "any") // one ID keeps the reply short
	if err != nil || status.Daemon == nil {
		return proc.Identity{}
	}
	process, err := proc.Identify(status.Daemon.PID)
	if err != nil || !proc.HasOpen(process, a.dir.DaemonLock()) {
		return proc.Identity{}
	}
	return process
}

func (a *app) reloadCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "reload",
		Short: "Reread the service files",
		Long: `Make the daemon reread the service files. Running children are left alone, and
get the new definition at their next start; only restart and access apply at
once. If a file has a mistake, this shows it and exits 2, and the last good
configuration stays in force.`,
		Example: "  holdfast validate /etc/holdfast && holdfast reload",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			ctx := command.Context()
			reloaded, err := ask(ctx, a, func(client *ipc.Client) (daemon.Reloaded, error) {
				return ipc.Call[daemon.Reloaded](ctx, client, http.MethodPost, "/v1/reload", struct{}{})
			})
			if err != nil {
				return err
			}
			if reloaded.Warning != "" {
				a.warnf("warning: %s", shell.Printable(reloaded.Warning))
			}
			if a.json {
				return printJSON(a, reloaded)
			}
			a.warnf("reloaded; services declared: %d", len(reloaded.Services))
			return nil
		},
	}
}

func (a *app) versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "version",
		Short:   "Print the version",
		Long:    `Print the version of this binary. "holdfast status" shows that of the daemon.`,
		Example: "  holdfast version",
		Args:    cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			if a.json {
				return printJSON(a, map[string]string{"version": version.String()})
			}
			_, err := fmt.Fprintln(a.stdout, "holdfast", version.String())
			return err
		},
	}
}
