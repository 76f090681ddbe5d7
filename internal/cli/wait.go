package cli

import (
	"net/http"
	"time"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/run"
	"github.com/holdfast/holdfast/ipc"
)

func (a *app) waitCommand() *cobra.Command {
	var until, timeout string
	command := &cobra.Command{
		Use:   "wait ID --until EXPR",
		Short: "Block until an ID's status satisfies a condition",
		Long: `Block until EXPR holds of the ID's entry in status --json. Nothing is started
and nothing is polled. An ID that holdfast has never seen is dormant.

EXPR may use the entry's attributes, ==, !=, <, <=, >, >=, &&, ||, ! and
contains([...], x), and is checked first. Exits 6 if the timeout passes.`,
		Example: `  holdfast wait db --until 'state == "ready"' --timeout 30s
  holdfast wait worker --until 'contains(["dormant", "backoff"], state)'`,
		Args: cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			id, err := ident.Parse(args[0])
			if err != nil {
				return usagef("%v", err)
			}
			if until == "" {
				return usagef(`--until is required: say what to wait for, as in --until 'state == "ready"'`)
			}
			if _, err := flow.ServicePredicate(until); err != nil {
				return a.badFiles(err)
			}
			patience, err := duration.Parse(timeout)
			if err != nil {
				return usagef("bad --timeout: %v", err)
			}

			var waited run.Waited
			var deadline time.Time
			err = a.throughRestarts(command.Context(), func(client *ipc.Client) (err error) {
				if deadline.IsZero() {
					deadline = time.Now().Add(patience)
				}
				request := run.WaitRequest{ID: id, Until: until, Timeout: ipc.Duration(max(time.Until(deadline), time.Millisecond))}
				waited, err = ipc.Call[run.Waited](command.Context(), client, http.MethodPost, "/v1/wait", request)
				return err
			})
			if err == nil && a.json {
				err = printJSON(a, waited)
			}
			if err == nil && waited.Outcome != run.OutcomeSatisfied {
				a.warnf("%s", shell.Printable(waited.Message))
				return exitPending
			}
			return err
		},
	}
	command.Flags().StringVar(&until, "until", "", "the `condition` to wait for")
	command.Flags().StringVar(&timeout, "timeout", duration.Format(run.DefaultWaitTimeout), "give up after this `duration`")
	return command
}
