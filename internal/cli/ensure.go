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
	var o options
	command := &cobra.Command{
		Use:   "restart ID [-- CMD...]",
		Short: "Stop ID, then ensure it",
		Long: `Stop the whole tree of ID, and once it is seen gone, ensure it again. A CMD
replaces the one it ran. Nothing is stopped if the program cannot be found.
Requests that a gateway has open finish first, and new ones wait.

--service restarts each live instance of a service, and prints a line for each.
Once one has failed it begins no more, and ends with that one's exit code. With
--outdated, running it again goes on where it stopped.`,
		Example: "  holdfast restart cache\n  holdfast restart --service agent --outdated --parallel 4",
	}
	o.declare(command)
	all := rollout{app: a}
	all.declare(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		switch wanted, err := all.wanted(command); {
		case err != nil:
			return err
		case !wanted:
			return a.runRequest(command, args, &o, restartOnce())
		}
		return all.run(command.Context(), args, func(id string) (ipc.EnsureRequest, error) { return o.parse(command, []string{id}) })
	}
	return command
}

type sender func(*ipc.Client, context.Context, ipc.EnsureRequest) (ipc.Result, error)

func (a *app) requestCommand(send sender, command *cobra.Command) *cobra.Command {
	var o options
	o.declare(command)
	command.RunE = func(command *cobra.Command, args []string) error { return a.runRequest(command, args, &o, send) }
	return command
}

func (a *app) runRequest(command *cobra.Command, args []string, o *options, send sender) error {
	request, err := o.parse(command, args)
	if err != nil {
		return err
	}
	done := a.showProgress(command.Context(), request.ID)
	result, err := a.request(command.Context(), send, request)
	done()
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

func (a *app) request(ctx context.Context, send sender, request ipc.EnsureRequest) (ipc.Result, error) {
	patience := time.Duration(request.Timeout)
	deadline := time.Now().Add(patience)
	if patience > 0 {
		// The daemon keeps the time, unless it is too stuck even for that.
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, deadline.Add(time.Second))
		defer cancel()
	}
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
	case ipc.OutcomeReady, ipc.OutcomeRunning, ipc.OutcomeOrdered, ipc.OutcomeStopped, ipc.OutcomeReleased, ipc.OutcomeEnabled, ipc.OutcomeRemoved, ipc.OutcomeMoved:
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
