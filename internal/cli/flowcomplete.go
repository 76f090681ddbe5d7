package cli

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/text"
	"github.com/holdfast/holdfast/internal/run"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/store"
	"github.com/holdfast/holdfast/internal/run/task"
	"github.com/holdfast/holdfast/ipc"
)

func (a *app) flowCompleteCommand() *cobra.Command {
	var fail, progress bool
	command := &cobra.Command{
		Use:   "complete CALLBACK-ID",
		Short: "Give an async task its result",
		Long: `Record the result of an async task. The token comes from $HOLDFAST_CALLBACK_TOKEN
and the result, one JSON value or nothing, from stdin unless that is a terminal.
It is on disk when the command returns. The first result wins, and a repeat
succeeds without changing anything.`,
		Example: `  echo '{"ticket": "OPS-7"}' | HOLDFAST_CALLBACK_TOKEN=$token holdfast flow complete "$callback"`,
		Args:    cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			id, token := args[0], printableASCII(strings.TrimSpace(os.Getenv(run.EnvCallbackToken)))
			if !store.ValidName(id) {
				return usagef("%.80q is not the ID of a callback: use the $HOLDFAST_CALLBACK_ID that the task was given", id)
			}
			if token == "" {
				return usagef("$%s holds no token: set it to the one that the task was given", run.EnvCallbackToken)
			}
			result, err := a.readResult()
			if err != nil {
				return err
			}
			answer := run.Answer{Status: ledger.ResultCompleted, Result: result}
			switch {
			case fail && progress:
				return usagef("--fail and --progress disagree: give one of them")
			case fail:
				answer.Status = ledger.ResultFailed
			case progress:
				answer.Status = ledger.ResultProgress
				answer.RequestID = rand.Text()
			}

			receipt, err := a.sendAnswer(command.Context(), id, token, answer)
			if predatesRequestIDs(err) {
				answer.RequestID = ""
				receipt, err = a.sendAnswer(command.Context(), id, token, answer)
			}
			switch {
			case err != nil:
				return err
			case a.json:
				return printJSON(a, receipt)
			case !receipt.Recorded:
				a.warnf("callback %s already has a result (%s), so this one was not recorded", id, receipt.Status)
			}
			return nil
		},
	}
	command.Flags().BoolVar(&fail, "fail", false, "report that the task failed")
	command.Flags().BoolVar(&progress, "progress", false, "add stdin to the task's progress notes, and leave it open")
	return command
}

func (a *app) sendAnswer(ctx context.Context, id, token string, answer run.Answer) (receipt run.Receipt, err error) {
	err = a.throughRestarts(ctx, func(client *ipc.Client) (err error) {
		receipt, err = postWithHeader[run.Receipt](ctx, client, "/v1/callbacks/"+id, answer, http.Header{"Authorization": {"Bearer " + token}})
		return err
	})
	return receipt, err
}

func (a *app) readResult() (json.RawMessage, error) {
	if file, ok := a.stdin.(*os.File); ok {
		if _, err := unix.IoctlGetTermios(int(file.Fd()), unix.TCGETS); err == nil {
			return nil, nil
		}
	}
	data, err := task.ReadResult(a.stdin)
	if errors.Is(err, task.ErrTooLarge) {
		return nil, &ipc.Error{Kind: ipc.KindTooLarge, Message: "the result is " + err.Error()}
	} else if err != nil {
		return nil, fmt.Errorf("cannot read the result: %w", err)
	}
	result, err := text.JSON(data)
	if err != nil && !errors.Is(err, text.ErrEmpty) {
		return nil, usagef(`the result on stdin is not JSON (%v): write one value, such as {"ticket": "OPS-7"}`, err)
	}
	return result, nil
}
