package cli

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/base/httpjson"
	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/run"
	"github.com/holdfast/holdfast/ipc"
)

func (a *app) flowRunCommand() *cobra.Command {
	var (
		request run.Request
		inputs  flowFlags
		labels  []string
		detach  bool
	)
	command := &cobra.Command{
		Use:   "run PATH",
		Short: "Run a flow",
		Long: `Run the flow at PATH, a file or a folder of *.hcl files, and show its progress.
The files, the variables and your environment are frozen first, so later edits
change nothing. The daemon does the work, and Ctrl-C only detaches.

Exits 0 if the run completed, 3 if it failed or was cancelled, and 2 if the flow
has mistakes, in which case nothing runs.`,
		Example: `  holdfast flow run deploy.hcl --var domain=example.org
  run=$(holdfast flow run deploy/ --key "release-$version" --detach)`,
		Args: cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			if request.MaxParallel < 1 {
				return usagef("--max-parallel is %d: it must be at least 1", request.MaxParallel)
			}
			if command.Flags().Changed("key") && request.Key == "" || !utf8.ValidString(request.Key) {
				return usagef("--key must be some UTF-8 text: give one, or leave the flag out")
			}
			loaded, err := a.loadFlow(args[0], inputs, flow.Compile)
			if err != nil {
				return err
			}
			if request.Path, err = filepath.Abs(args[0]); err != nil {
				return err
			}
			for _, path := range inputs.with {
				if path, err = filepath.Abs(path); err != nil {
					return err
				}
				request.With = append(request.With, path)
			}
			if request.Labels, err = parseLabels(labels); err != nil {
				return err
			}
			request.Vars, request.Values = loaded.vars, loaded.sources.Values
			request.Environ, request.Umask = callerEnvironment()
			return startRun(command.Context(), a, "/v1/runs", request, request.Key != "", detach)
		},
	}
	flags := command.Flags()
	inputs.register(command)
	flags.StringArrayVar(&labels, "label", nil, "label the run, as `K=V`, for flow list to find it by (repeatable)")
	flags.StringVar(&request.Key, "key", "", "join the run that has this `key`, if there is one, instead of starting another")
	flags.BoolVar(&detach, "detach", false, "print the run's ID and return at once")
	flags.IntVar(&request.MaxParallel, "max-parallel", run.DefaultMaxParallel, "`number` of tasks that may run at once")
	flags.BoolVar(&request.FailFast, "fail-fast", false, "at the first failure, stop everything but the formulas that handle failures")
	return command
}

func (a *app) flowRetryCommand() *cobra.Command {
	var request run.RetryRequest
	var detach bool
	command := &cobra.Command{
		Use:   "retry RUN",
		Short: "Run a failed or cancelled run again, reusing what succeeded",
		Long: `Start a new run of RUN's frozen files, variables and environment. Commands that
succeeded give their results again without running. Waits, gates and ensure tasks
are done afresh, and so are clean-ups and rollbacks: the formulas behind a failed
or always edge. A formula that one of those has undone runs again whole, with all
that follows it, if the edge has undoes = true or --redo names it.

It ends as flow run does.`,
		Example: `  holdfast flow retry "$run"
  holdfast flow retry "$run" --redo deploy`,
		Args: runArgument(1),
		RunE: func(command *cobra.Command, args []string) error {
			return startRun(command.Context(), a, "/v1/runs/"+args[0]+"/retry", request, false, detach)
		},
	}
	command.Flags().BoolVar(&detach, "detach", false, "print the new run's ID and return at once")
	command.Flags().StringArrayVar(&request.Redo, "redo", nil, "run the formula or step of this `name` again, and what follows it (repeatable)")
	return command
}

func startRun[Request any](ctx context.Context, a *app, route string, request Request, hasKey, detach bool) error {
	var started run.Started
	send := func(client *ipc.Client) (err error) {
		started, err = postWithHeader[run.Started](ctx, client, route, request, http.Header{"Traceparent": {printableASCII(os.Getenv("TRACEPARENT"))}})
		return err
	}
	var err error
	if hasKey {
		err = a.throughRestarts(ctx, send) // only a key makes it safe to ask twice
	} else if client, connectErr := a.connect(ctx); connectErr != nil {
		err = connectErr
	} else {
		err = a.exchange(ctx, client, send)
	}
	if err != nil {
		return err
	}
	if started.Warning != "" {
		a.warnf("%s", started.Warning)
	}
	switch {
	case !detach:
		return a.watchRun(ctx, started.Run)
	case a.json:
		return printJSON(a, started)
	}
	_, err = fmt.Fprintln(a.stdout, started.Run)
	return err
}

// printableASCII returns text if it can be a header's value, and else nothing.
func printableASCII(text string) string {
	if strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' }) {
		return ""
	}
	return text
}

func postWithHeader[Reply, Request any](ctx context.Context, client *ipc.Client, route string, request Request, header http.Header) (Reply, error) {
	var reply Reply
	var content bytes.Buffer
	if err := httpjson.Encode(&content, request); err != nil {
		return reply, err
	}
	body, err := client.Open(ctx, http.MethodPost, route, &content, header)
	if err != nil {
		return reply, err
	}
	defer body.Close()
	if err := json.NewDecoder(body).Decode(&reply); err != nil {
		return reply, fmt.Errorf("cannot read the daemon's reply: %w", err)
	}
	return reply, nil
}
