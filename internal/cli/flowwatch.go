package cli

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/signal"
	"time"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/cli/progress"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/run"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/ipc"
)

// exitDetached is what a shell reports for a command that Ctrl-C ended.
const exitDetached exitCode = 130

func (a *app) flowWatchCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "watch RUN",
		Short: "Follow a run to its end",
		Long: `Show a run's progress until it ends, through restarts of the daemon. Exits 0 if
it completed, and 3 if it failed or was cancelled. Ctrl-C only detaches.
After shutdown --stop-all it says so and exits 1.`,
		Example: `  holdfast flow watch "$(holdfast flow run deploy.hcl --detach)"`,
		Args:    runArgument(1),
		RunE:    func(command *cobra.Command, args []string) error { return a.watchRun(command.Context(), args[0]) },
	}
}

func (a *app) watchRun(ctx context.Context, id string) error {
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt)
	defer stop()
	display := a.display()
	updates, finished := make(chan run.Update), make(chan error, 1)
	go func() {
		finished <- a.followRun(ctx, id, func(update run.Update) bool { updates <- update; return false })
	}()

	redraw := time.NewTicker(100 * time.Millisecond)
	defer redraw.Stop()
	detail := run.Detail{Summary: run.Summary{Run: id}}
	for {
		select {
		case update := <-updates:
			if display.Update(update, time.Now()); update.Run != nil {
				detail = *update.Run
			}
		case now := <-redraw.C:
			_ = display.Flush(now) // losing the display must not hide the verdict
		case err := <-finished:
			_ = display.Close()
			if err != nil && ctx.Err() == nil {
				return err
			}
			return a.endWatch(detail)
		}
	}
}

func (a *app) display() *progress.Display {
	if a.json {
		return progress.New(io.Discard, nil)
	}
	if _, _, ok := terminalSize(a.stdout); !ok {
		return progress.New(a.stdout, nil)
	}
	return progress.New(a.stdout, func() progress.Terminal {
		columns, rows, _ := terminalSize(a.stdout)
		return progress.Terminal{Columns: columns, Rows: rows, Colour: os.Getenv("NO_COLOR") == ""}
	})
}

func (a *app) endWatch(detail run.Detail) error {
	if a.json {
		if err := printJSON(a, detail); err != nil {
			return err
		}
	}
	switch detail.State {
	case ledger.RunCompleted:
		return nil
	case ledger.RunCancelled:
		if detail.Expired {
			a.warnf("run %s expired after %s, and was cancelled; `holdfast flow retry %[1]s` runs what is left", detail.Run, duration.Rough(detail.Expires.Sub(detail.Created)))
		}
		return exitNotUp
	case ledger.RunFailed:
		if detail.Problem != "" {
			a.warnf("run %s failed: %s", detail.Run, shell.Printable(detail.Problem))
			return exitNotUp
		}
		progress.Failures(a.stderr, detail)
		fmt.Fprintln(a.stderr)
		if len(detail.Retries) > 0 {
			a.warnf("run %s failed, and has been retried; `holdfast flow watch %s` follows the latest retry", detail.Run, detail.Retries[len(detail.Retries)-1])
		} else {
			a.warnf("run %s failed; `holdfast flow retry %[1]s` runs what is left", detail.Run)
		}
		return exitNotUp
	}
	a.warnf("detached; the run goes on: `holdfast flow watch %s` follows it, and `holdfast flow cancel %[1]s` stops it", detail.Run)
	return exitDetached
}

// followRun passes on a run's updates until it has ended or enough says so.
func (a *app) followRun(ctx context.Context, id string, enough func(run.Update) bool) error {
	var shutdown bool
	err := a.throughRestarts(ctx, func(client *ipc.Client) error {
		stream, err := client.Open(ctx, http.MethodGet, "/v1/runs/"+id+"/watch", nil, nil)
		if err != nil {
			return err
		}
		defer stream.Close()
		for decoder := json.NewDecoder(stream); ; {
			var update run.Update
			if err := decoder.Decode(&update); err != nil {
				return fmt.Errorf("lost the daemon: %w", err)
			}
			if shutdown = update.Shutdown; shutdown || enough(update) || update.Run != nil && update.Run.State.Ended() {
				return nil
			}
		}
	})
	if shutdown {
		// To follow it further would start a daemon, and all that was just stopped.
		return refuse.With(ipc.KindUnavailable,
			"the daemon was shut down with --stop-all before run %s ended; `holdfast flow watch %[1]s` starts it again", id)
	}
	return err
}
