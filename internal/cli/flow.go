package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/cli/progress"
	"github.com/holdfast/holdfast/internal/run"
	"github.com/holdfast/holdfast/internal/run/store"
	"github.com/holdfast/holdfast/ipc"
)

func (a *app) flowCommand() *cobra.Command {
	return groupOf(&cobra.Command{
		Use:   "flow",
		Short: "Plan, run and inspect durable flows",
		Long: `A flow brings up or changes several things in order. Its run belongs to the
daemon and outlives it: no crash starts a step twice or loses a recorded result.`,
		Example: `  holdfast flow plan deploy.hcl
  holdfast flow run deploy.hcl --var domain=example.org`,
	},
		a.flowPlanCommand(), a.flowRunCommand(), a.flowListCommand(), a.flowShowCommand(), a.flowWatchCommand(),
		a.flowLogsCommand(), a.flowCancelCommand(), a.flowRetryCommand(), a.flowPurgeCommand(), a.flowCompleteCommand(),
	)
}

// getRuns reads a route under /v1/runs.
func getRuns[Reply any](ctx context.Context, a *app, path string) (Reply, error) {
	return ask(ctx, a, func(client *ipc.Client) (Reply, error) {
		return ipc.Call[Reply](ctx, client, http.MethodGet, "/v1/runs"+path, struct{}{})
	})
}

// throughRestarts is ask for a request that may last days, or must not be lost.
// It outlasts any number of daemons, unless none comes back within a minute.
func (a *app) throughRestarts(ctx context.Context, try func(*ipc.Client) error) error {
	const patience, pause = time.Minute, 50 * time.Millisecond
	var lastSeen time.Time
	for {
		client, err := a.connect(ctx)
		if err == nil {
			err = a.exchange(ctx, client, try)
			if refusal, answered := errors.AsType[*ipc.Error](err); err == nil || errors.Is(err, errUnitFails) || answered && refusal.Kind != ipc.KindUnavailable {
				return err
			}
			if errors.Is(err, os.ErrPermission) {
				return a.explainDial(err)
			}
			lastSeen = time.Now()
		} else if time.Since(lastSeen) > patience {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(pause):
		}
	}
}

// runArgument checks that a command's first argument can be part of a route.
func runArgument(count int) cobra.PositionalArgs {
	return cobra.MatchAll(cobra.ExactArgs(count), func(_ *cobra.Command, args []string) error {
		if !store.ValidName(args[0]) {
			return fmt.Errorf("%.80q is not the ID of a run, as `holdfast flow list` shows them", args[0])
		}
		return nil
	})
}

func (a *app) flowListCommand() *cobra.Command {
	var filter run.Filter
	command := &cobra.Command{
		Use:   "list",
		Short: "List runs",
		Long: `List the runs that are kept, oldest first. A run is running, waiting (for a
callback or its turn), resumable, completed, failed or cancelled.`,
		Example: `  holdfast flow list --label tenant=acme --state failed
  holdfast flow list --json | jq -r '.runs[].run'`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			query := url.Values{"label": filter.Labels, "state": filter.States}.Encode()
			listing, err := getRuns[run.Listing](command.Context(), a, "?"+query)
			switch {
			case err != nil:
				return err
			case a.json:
				return printJSON(a, listing)
			case len(listing.Runs) == 0 && query != "":
				a.warnf("no run matches")
				return nil
			case len(listing.Runs) == 0:
				a.warnf("there are no runs: start one with `holdfast flow run PATH`")
				return nil
			}
			return progress.List(a.stdout, listing.Runs, time.Now())
		},
	}
	command.Flags().StringArrayVar(&filter.Labels, "label", nil, "only the runs with this label, as `K=V` (repeatable: all must match)")
	command.Flags().StringSliceVar(&filter.States, "state", nil, "only the runs in this `state` (repeatable: any may match)")
	return command
}

func (a *app) flowShowCommand() *cobra.Command {
	var format string
	command := &cobra.Command{
		Use:   "show RUN",
		Short: "Show a run and its steps",
		Long: `Show where a run and each of its steps stand, with its retries, the runs that it
waits for, and the trace IDs of the run and its resumes. RUN may also be one of
those trace IDs. The formats dot and mermaid draw the graph, coloured by state.`,
		Example: `  holdfast flow show "$run"
  holdfast flow show "$run" --format dot | dot -Tpng -o run.png`,
		Args: runArgument(1),
		RunE: func(command *cobra.Command, args []string) error {
			switch {
			case a.json && format != "json" && command.Flags().Changed("format"):
				return usagef("--json and --format %s disagree: give one of them", format)
			case format == "dot" || format == "mermaid":
				return a.drawRun(command.Context(), args[0], format)
			case format != "text" && format != "json":
				return usagef("unknown format %q: use text, json, dot or mermaid", format)
			}
			a.json = a.json || format == "json"
			detail, err := getRuns[run.Detail](command.Context(), a, "/"+args[0])
			if err != nil {
				return err
			} else if a.json {
				return printJSON(a, detail)
			}
			return progress.Show(a.stdout, detail, time.Now())
		},
	}
	command.Flags().StringVar(&format, "format", "text", "`format` of the output: text, json, dot or mermaid")
	return command
}

func (a *app) drawRun(ctx context.Context, id, format string) error {
	drawing, err := ask(ctx, a, func(client *ipc.Client) (io.ReadCloser, error) {
		return client.Open(ctx, http.MethodGet, "/v1/runs/"+id+"/graph?format="+format, nil, nil)
	})
	if err != nil {
		return err
	}
	defer drawing.Close()
	_, err = io.Copy(a.stdout, drawing)
	return err
}

func (a *app) flowLogsCommand() *cobra.Command {
	var attempt int
	command := &cobra.Command{
		Use:   "logs RUN STEP",
		Short: "Print the output of a task or gate",
		Long: `Print what a step has written so far: its stdout, and then its stderr. --json
keeps them apart. For a gate it is the last check. STEP may leave out the formula
if only one has a step of that name.`,
		Example: `  holdfast flow logs "$run" storage::migrate
  holdfast flow logs "$run" migrate --attempt 1`,
		Args: runArgument(2),
		RunE: func(command *cobra.Command, args []string) error {
			query := url.Values{"step": {args[1]}, "attempt": {strconv.Itoa(attempt)}}
			logs, err := getRuns[run.Logs](command.Context(), a, "/"+args[0]+"/logs?"+query.Encode())
			if err != nil {
				return err
			} else if a.json {
				return printJSON(a, logs)
			}
			if logs.Attempt == 0 {
				a.warnf("%q has not started", logs.Step)
			}
			if logs.Stdout != "" && logs.Stderr != "" && logs.Stdout[len(logs.Stdout)-1] != '\n' {
				logs.Stdout += "\n"
			}
			_, err = io.WriteString(a.stdout, logs.Stdout+logs.Stderr)
			return err
		},
	}
	command.Flags().IntVar(&attempt, "attempt", 0, "`number` of the attempt (default the latest)")
	return command
}

func (a *app) flowPurgeCommand() *cobra.Command {
	var olderThan string
	command := &cobra.Command{
		Use:   "purge [RUN...]",
		Short: "Delete runs that have ended",
		Long: `Delete the named runs, or else all that have ended, with their output, keys
and child runs, and print their IDs. A run that has not ended is never deleted.
The daemon does this itself once a run is past its retention time, by default
30 days.`,
		Example: `  holdfast flow purge --older-than 7d`,
		RunE: func(command *cobra.Command, args []string) error {
			request := run.PurgeRequest{Runs: args}
			if command.Flags().Changed("older-than") {
				if err := request.OlderThan.UnmarshalText([]byte(olderThan)); err != nil {
					return usagef("bad --older-than: %v", err)
				}
			}
			purged, err := a.purgeRuns(command.Context(), request)
			if err != nil {
				return err
			} else if a.json {
				return printJSON(a, purged)
			}
			for _, id := range purged.Runs {
				fmt.Fprintln(a.stdout, id)
			}
			return nil
		},
	}
	command.Flags().StringVar(&olderThan, "older-than", "", "spare the runs that ended less than this `duration` ago")
	return command
}

// purgeRuns counts a named run as purged if it is gone after a daemon has died
// without answering. The next one would refuse the whole request for it.
func (a *app) purgeRuns(ctx context.Context, request run.PurgeRequest) (run.Purged, error) {
	var purged run.Purged
	gone, asked := []string{}, false
	err := a.throughRestarts(ctx, func(client *ipc.Client) (err error) {
		left := request
		if asked && len(request.Runs) > 0 {
			listing, err := ipc.Call[run.Listing](ctx, client, http.MethodGet, "/v1/runs", struct{}{})
			if err != nil {
				return err
			}
			kept := func(id string) bool {
				return slices.ContainsFunc(listing.Runs, func(summary run.Summary) bool { return summary.Run == id })
			}
			gone = slices.DeleteFunc(slices.Clone(request.Runs), kept)
			left.Runs = slices.DeleteFunc(slices.Clone(request.Runs), func(id string) bool { return !kept(id) })
			if len(left.Runs) == 0 {
				return nil // a request with no names would purge every run
			}
		}
		asked = true
		purged, err = ipc.Call[run.Purged](ctx, client, http.MethodPost, "/v1/runs/purge", left)
		return err
	})
	return run.Purged{Runs: append(gone, purged.Runs...)}, err
}
