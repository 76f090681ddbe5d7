package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/cli/express"
	"github.com/holdfast/holdfast/ipc"
)

func (a *app) ensureCommand() *cobra.Command {
	return a.requestCommand((*ipc.Client).Ensure, &cobra.Command{
		Use:   "ensure ID [-- CMD...]",
		Short: "Return once ID is ready, spawning it if it is absent",
		Long: `Return once the process of ID is usable, and print its socket's path, or with a
port 127.0.0.1:PORT. It is spawned only if it is provably absent, and all callers
share one attempt.

With no CMD, the command is the service that matches ID, else the one that ID
last ran. A CMD runs with the caller's environment, directory and umask, and
never through a shell. A live ID is not restarted because CMD differs.`,
		Example: `  holdfast ensure cache -- redis-server --port 0 --unixsocket {socket}
  holdfast ensure web --port auto --idle-timeout 10min -- python3 -m http.server -b 127.0.0.1 {port}
  holdfast ensure agent@42 --timeout 5s --json`,
	})
}

func (a *app) startCommand() *cobra.Command {
	return a.requestCommand((*ipc.Client).Start, &cobra.Command{
		Use:   "start ID [-- CMD...]",
		Short: "Record an order to start ID, which the daemon retries",
		Long: `Record an order on disk and return. The daemon retries, with backoff, until ID
has been ready; with --restart it also starts it again when it ends. An order
survives a crash or a reboot, and "holdfast stop" withdraws it.`,
		Example: "  holdfast start cache --restart always -- redis-server --port 0 --unixsocket {socket}",
	})
}

func (a *app) restartCommand() *cobra.Command {
	var service string
	command := a.requestCommand((*ipc.Client).Restart, &cobra.Command{
		Use:   "restart ID [-- CMD...]",
		Short: "Stop ID, then ensure it",
		Long: `Stop the whole tree of ID, and once it is seen gone, ensure it again. A CMD
replaces the one it ran. Nothing is stopped if the program cannot be found.

--service restarts each live instance of a service in turn, and ends at the first
that fails, with its exit code.`,
		Example: "  holdfast restart cache\n  holdfast restart --service agent",
	})
	command.Flags().StringVar(&service, "service", "", "restart the live instances of the service with this `name`, one at a time")
	restart := command.RunE
	command.RunE = func(command *cobra.Command, args []string) error {
		if !command.Flags().Changed("service") {
			return restart(command, args)
		}
		ids, err := a.instancesOf(command.Context(), service, args, isLive)
		for i := 0; i < len(ids) && err == nil; i++ {
			// One may have been stopped while it waited for its turn.
			var now ipc.Status
			if now, err = a.status(command.Context(), ids[i]); err != nil || !isLive(now.IDs[0]) {
				continue
			}
			if err = restart(command, ids[i:i+1]); err != nil && i < len(ids)-1 {
				a.warnf("%s not restarted, from %s on", counted(len(ids)-1-i, "more instance"), shell.Printable(ids[i+1]))
			}
		}
		return err
	}
	return command
}

type sender func(*ipc.Client, context.Context, ipc.EnsureRequest) (ipc.Result, error)

func (a *app) requestCommand(send sender, command *cobra.Command) *cobra.Command {
	var o options
	o.declare(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		request, err := o.parse(command, args)
		if err != nil {
			return err
		}
		result, err := a.request(command.Context(), send, request)
		if err != nil {
			return err
		}
		if !a.json && (result.Outcome == ipc.OutcomeReady || result.Outcome == ipc.OutcomeRunning || result.Outcome == ipc.OutcomeOrdered) {
			address := result.Socket
			if result.Port != 0 {
				address = result.Address
			}
			fmt.Fprintln(a.stdout, address)
		}
		return a.conclude(result)
	}
	return command
}

func (a *app) request(ctx context.Context, send sender, request ipc.EnsureRequest) (ipc.Result, error) {
	patience := time.Duration(request.Timeout)
	deadline := time.Now().Add(patience)
	if patience > 0 {
		// The daemon keeps the time, unless it is too stuck even for that.
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, deadline.Add(time.Second))
		defer cancel()
	}
	defer a.showProgress(ctx, request.ID)()
	var result ipc.Result
	if sent, err := await(ctx, a, func() (string, error) { return express.Result(), nil }); err != nil {
		return result, err
	} else if json.Unmarshal([]byte(sent), &result) == nil {
		return result, nil
	}
	result, err := ask(ctx, a, func(client *ipc.Client) (ipc.Result, error) {
		if left := time.Until(deadline); patience > 0 && left < patience-100*time.Millisecond {
			request.Timeout = ipc.Duration(max(left.Round(time.Millisecond), time.Millisecond))
		}
		return send(client, ctx, request)
	})
	if errors.Is(err, context.DeadlineExceeded) {
		return ipc.Result{ID: request.ID, Outcome: ipc.OutcomePending, Message: "the daemon has not answered in " + duration.Format(patience)}, nil
	}
	return result, err
}

// conclude reports a result, and returns its exit code.
func (a *app) conclude(result ipc.Result) error {
	if a.json {
		_ = printJSON(a, result)
	}
	a.explain(result)
	switch result.Outcome {
	case ipc.OutcomeReady, ipc.OutcomeRunning, ipc.OutcomeOrdered, ipc.OutcomeStopped, ipc.OutcomeReleased:
		return nil
	case ipc.OutcomeExited, ipc.OutcomeStartFailed:
		return exitNotUp
	case ipc.OutcomeRetained:
		return exitRetained
	case ipc.OutcomeOccupied:
		return exitOccupied
	case ipc.OutcomePending:
		return exitPending
	}
	return fmt.Errorf("the daemon gave the outcome %q, which this version does not know; `holdfast doctor` compares the two", result.Outcome)
}

// explain tells a person whatever is notable about a result.
func (a *app) explain(result ipc.Result) {
	id := shell.Printable(result.ID)
	if result.Warning != "" {
		a.warnf("warning: %s", shell.Printable(result.Warning))
	}
	if result.TimedOut && result.Outcome == ipc.OutcomeReady {
		a.warnf("warning: %s became ready only after its stop signal; raise --ready-timeout", id)
	}
	if result.Message != "" {
		a.warnf("%s: %s", id, shell.Printable(result.Message))
	}
	for _, line := range result.Output {
		fmt.Fprintf(a.stderr, "  | %s\n", shell.Printable(line))
	}
	if result.Retained != nil && result.Host == "" {
		a.printRetention(a.stderr, ipc.Entry{ID: result.ID, PID: result.PID, Socket: result.Socket, LockPath: result.LockPath, Retained: result.Retained})
	}
}
