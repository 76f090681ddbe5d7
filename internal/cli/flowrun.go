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
	"github.com/holdfast/holdfast/internal/run"
	"github.com/holdfast/holdfast/ipc"
)

func (a *app) flowRunCommand() *cobra.Command {
	var (
		request     run.Request
		assignments []string
		detach      bool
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
			loaded, err := a.loadFlow(args[0], assignments)
			if err != nil {
				return err
			}
			if request.Path, err = filepath.Abs(args[0]); err != nil {
				return err
			}
			request.Vars = loaded.vars
			request.Environ, request.Umask = callerEnvironment()
			return a.startRun(command.Context(), "/v1/runs", request, detach)
		},
	}
	flags := command.Flags()
	flags.StringArrayVar(&assignments, "var", nil, "set a variable, as `NAME=VALUE` (repeatable)")
	flags.StringVar(&request.Key, "key", "", "join the run that has this `key`, if there is one, instead of starting another")
	flags.BoolVar(&detach, "detach", false, "print the run's ID and return at once")
	flags.IntVar(&request.MaxParallel, "max-parallel", run.DefaultMaxParallel, "`number` of tasks that may run at once")
	flags.BoolVar(&request.FailFast, "fail-fast", false, "at the first failure, stop everything but the formulas that handle failures")
	return command
}

func (a *app) flowRetryCommand() *cobra.Command {
	var detach bool
	command := &cobra.Command{
		Use:   "retry RUN",
		Short: "Run a failed or cancelled run again, reusing what succeeded",
		Long: `Start a new run of RUN's frozen files, variables and environment. Commands that
succeeded give their results again without running. Waits, gates and ensure tasks
are done afresh. It ends as flow run does.`,
		Example: `  holdfast flow retry "$run"`,
		Args:    runArgument(1),
		RunE: func(command *cobra.Command, args []string) error {
			return a.startRun(command.Context(), "/v1/runs/"+args[0]+"/retry", run.Request{}, detach)
		},
	}
	command.Flags().BoolVar(&detach, "detach", false, "print the new run's ID and return at once")
	return command
}

func (a *app) startRun(ctx context.Context, route string, request run.Request, detach bool) error {
	var started run.Started
	send := func(client *ipc.Client) (err error) {
		started, err = postWithHeader[run.Started](ctx, client, route, request, http.Header{"Traceparent": {printableASCII(os.Getenv("TRACEPARENT"))}})
		return err
	}
	var err error
	if request.Key != "" {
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
