package cli

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/base/httpjson"
	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/run"
	"github.com/holdfast/holdfast/ipc"
)

func (a *app) flowRunCommand() *cobra.Command {
	var (
		request run.Request
		inputs  flowFlags
		labels  []string
		expires string
		detach  bool
	)
	command := &cobra.Command{
		Use:   "run PATH",
		Short: "Run a flow",
		Long: `Run the flow at PATH, a file or a folder of *.hcl files, and show its progress.
The files, the variables and your environment are frozen first, so later edits
change nothing. The daemon does the work, and Ctrl-C only detaches. If the daemon
dies, this follows the same run under the next one.

Exits 0 if the run completed, 3 if it failed, expired or was cancelled, and 2 if
the flow has mistakes, in which case nothing runs.`,
		Example: `  holdfast flow run deploy.hcl --var domain=example.org
  holdfast flow run deploy.hcl --exclusive production --expires 30min
  run=$(holdfast flow run deploy/ --key "release-$version" --detach)`,
		Args: cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			if request.MaxParallel < 1 {
				return usagef("--max-parallel is %d: it must be at least 1", request.MaxParallel)
			}
			if command.Flags().Changed("key") && request.Key == "" || !utf8.ValidString(request.Key) {
				return usagef("--key must be some UTF-8 text: give one, or leave the flag out")
			}
			if err := run.CheckExclusive(request.Exclusive); err != nil && command.Flags().Changed("exclusive") {
				return usagef("%v", err)
			}
			if command.Flags().Changed("expires") {
				if err := request.Expires.UnmarshalText([]byte(expires)); err != nil {
					return usagef("bad --expires: %v", err)
				}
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
			started, err := a.startRun(command.Context(), request)
			if err != nil {
				return err
			}
			return a.attendRun(command.Context(), started, detach)
		},
	}
	flags := command.Flags()
	inputs.register(command)
	flags.StringArrayVar(&labels, "label", nil, "label the run, as `K=V`, for flow list to find it by (repeatable)")
	flags.StringVar(&request.Key, "key", "", "join the run that has this `key`, if there is one, instead of starting another")
	flags.StringVar(&request.Exclusive, "exclusive", "", "take turns with the other runs of this `name`, in the order in which they began")
	flags.StringVar(&expires, "expires", "", "cancel the run if it has not ended after this `duration`")
	flags.BoolVar(&detach, "detach", false, "print the run's ID and return at once")
	flags.IntVar(&request.MaxParallel, "max-parallel", run.DefaultMaxParallel, "`number` of tasks that may run at once, those of child flows included")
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

A run has one line of retries. If the latest is still going this follows it, if it
completed this reports it, and otherwise this goes on from it. --redo makes a new
run even after one that completed. A retry keeps --exclusive and --expires.

It ends as flow run does.`,
		Example: `  holdfast flow retry "$run"
  holdfast flow retry "$run" --redo deploy`,
		Args: runArgument(1),
		RunE: func(command *cobra.Command, args []string) error {
			request.RequestID = rand.Text()
			started, err := askForRun(command.Context(), a, "/v1/runs/"+args[0]+"/retry", request, request.RequestID)
			if err != nil {
				return err
			}
			if !started.Created {
				a.warnf("run %s has been retried already, as run %s; nothing new is started", args[0], started.Run)
			}
			return a.attendRun(command.Context(), started, detach)
		},
	}
	command.Flags().BoolVar(&detach, "detach", false, "print the retry's ID and return at once")
	command.Flags().StringArrayVar(&request.Redo, "redo", nil, "run the formula or step of this `name` again, and what follows it (repeatable)")
	return command
}

func (a *app) startRun(ctx context.Context, request run.Request) (started run.Started, err error) {
	request.RequestID = rand.Text()
	started, err = askForRun(ctx, a, "/v1/runs", request, request.RequestID)
	if !predatesRequestIDs(err) {
		return started, err
	}
	// The daemon is of an earlier release, which only a key makes it safe to ask twice.
	request.RequestID = ""
	if request.Key != "" {
		return askForRun(ctx, a, "/v1/runs", request, "")
	}
	err = a.exchange(ctx, ipc.NewClient(a.dir.Control()), func(client *ipc.Client) (err error) {
		started, err = postWithHeader[run.Started](ctx, client, "/v1/runs", request, traceHeader())
		return err
	})
	return started, err
}

// predatesRequestIDs recognises how the daemon of an earlier release refuses one.
func predatesRequestIDs(err error) bool {
	refusal, ok := errors.AsType[*ipc.Error](err)
	return ok && strings.Contains(refusal.Message, `unknown field "request_id"`)
}

// askForRun repeats a request until a daemon answers it. If none does, the error
// names the run that one of them may have made.
func askForRun[Request any](ctx context.Context, a *app, route string, request Request, requestID string) (started run.Started, err error) {
	var unanswered atomic.Bool
	err = a.throughRestarts(ctx, func(client *ipc.Client) (err error) {
		earlier := unanswered.Swap(true)
		started, err = postWithHeader[run.Started](ctx, client, route, request, traceHeader())
		if refusal, ok := errors.AsType[*ipc.Error](err); ok {
			unanswered.Store(earlier && (refusal.Kind == ipc.KindUnavailable || refusal.Kind == ipc.KindInternal))
		}
		return err
	})
	if err != nil && unanswered.Load() && requestID != "" {
		a.warnf("a daemon may have recorded the run without answering: `holdfast flow watch %s` follows it if so", run.IDFor(requestID))
	}
	return started, err
}

func traceHeader() http.Header {
	return http.Header{"Traceparent": {printableASCII(os.Getenv("TRACEPARENT"))}}
}

// attendRun follows a run that was just asked for, or prints its ID.
func (a *app) attendRun(ctx context.Context, started run.Started, detach bool) error {
	if started.Warning != "" {
		a.warnf("warning: %s", shell.Printable(started.Warning))
	}
	switch {
	case !detach:
		return a.watchRun(ctx, started.Run)
	case a.json:
		return printJSON(a, started)
	}
	_, err := fmt.Fprintln(a.stdout, started.Run)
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
