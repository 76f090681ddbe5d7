package cli

import (
	"cmp"
	"context"
	"net/http"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/lang/keys"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// What a shell exits with for a command that it cannot run.
const (
	exitCannotRun exitCode = 126
	exitNotFound  exitCode = 127
)

func (a *app) execCommand() *cobra.Command {
	var wait, scope string
	var asService bool
	command := &cobra.Command{
		Use:   "exec ID -- CMD...",
		Short: "Run CMD in this terminal as the one process of ID",
		Long: `Take ID, and then become CMD. No holdfast process stays in between, so job
control, Ctrl-C, the window size and the exit status are CMD's own.

The ID is held until CMD and all that it started have ended, even if the daemon
dies meanwhile. If the ID is taken this exits 5 and names the holder; with
--wait it queues for the ID instead, and exits 5 only if the time runs out.

A disabled ID can be taken too. With --as-service, CMD gets the user, environment
and directory of the ID's service, which is how to back up or restore its data.`,
		Example: "  holdfast exec agent@42 -- my-agent --resume 42\n  holdfast exec backup --wait=10min -- ./backup\n  holdfast exec app@alice --as-service -- tar -c . >alice.tar",
		RunE: func(command *cobra.Command, args []string) error {
			if wait == forever && command.ArgsLenAtDash() == 2 {
				// The word after a bare --wait is not its value, and may come before or after the ID.
				for _, word := range []string{args[1], args[0]} {
					if patience, err := duration.Parse(word); err == nil {
						return usagef("--wait takes its duration after an equals sign: write --wait=%s", duration.Format(patience))
					}
				}
			}
			id, words, err := idAndCommand(command, args)
			if err != nil {
				return err
			}
			if len(words) == 0 {
				return usagef("the command is missing: the form is `holdfast %s`", command.Use)
			}
			// A service's program can be found only with its PATH, once the ID is held.
			path, err := proc.FindProgram(words[0], cmp.Or(os.Getenv("PATH"), fallbackPath), ".")
			if err != nil && !asService {
				return a.cannotRun(err)
			}
			result, err := a.take(command.Context(), id, scope, wait)
			if err != nil {
				return err
			}
			if result.Outcome != ipc.OutcomeRunning {
				return a.conclude(result)
			}
			if asService {
				return a.becomeService(command.Context(), result, words)
			}
			return a.become(result, path, words)
		},
	}
	command.Flags().StringVar(&wait, "wait", "", "queue for the ID while it is taken, or with =`duration` for at most so long")
	command.Flags().Lookup("wait").NoOptDefVal = forever
	command.Flags().BoolVar(&asService, "as-service", false, "run CMD with the user, environment and directory of the ID's service")
	command.Flags().StringVar(&scope, "scope", "", keys.Service.Key("scope").Flag)
	return command
}

const (
	forever      = "forever"
	fallbackPath = "/usr/bin:/bin"
)

// take asks for the ID on behalf of this process.
func (a *app) take(ctx context.Context, id, scope, wait string) (result ipc.Result, err error) {
	request := struct {
		ID      string       `json:"id"`
		Scope   string       `json:"scope,omitempty"`
		Wait    bool         `json:"wait,omitempty"`
		Timeout ipc.Duration `json:"timeout,omitempty"`
	}{ID: id, Scope: scope, Wait: wait != ""}
	if !request.Wait {
		return post[ipc.Result](ctx, a, "/v1/exec", request)
	}
	var deadline time.Time
	if wait != forever {
		patience, err := duration.Parse(wait)
		if err != nil {
			return result, usagef("bad --wait: %v", err)
		}
		deadline = time.Now().Add(patience)
	}
	var overdue error
	err = a.throughRestarts(ctx, func(client *ipc.Client) (err error) {
		if !deadline.IsZero() {
			request.Timeout = ipc.Duration(max(time.Until(deadline).Round(time.Millisecond), time.Millisecond))
		}
		result, err = ipc.Call[ipc.Result](ctx, client, http.MethodPost, "/v1/exec", request)
		if !deadline.IsZero() && time.Now().After(deadline) {
			overdue, err = err, nil // or it would go on for as long as etcd is away
		}
		return err
	})
	return result, cmp.Or(err, overdue)
}

// wearMarks makes this process known as the root of the ID's tree.
func (a *app) wearMarks(id string) error {
	if err := proc.WearTag(host.Observe(a.dir).Tree(id).Tag); err != nil {
		return err
	}
	witness, err := proc.OpenWitness(a.dir.Witness(id))
	if err != nil {
		return err
	}
	defer witness.Close()
	// A copy that survives exec, above the numbers that scripts use.
	_, err = unix.FcntlInt(witness.Fd(), unix.F_DUPFD, 10)
	return err
}

// become replaces this process with the ID's.
func (a *app) become(held ipc.Result, path string, words []string) error {
	if err := a.wearMarks(held.ID); err != nil {
		return err
	}
	env := os.Environ()
	for name, value := range host.Variables(held.ID, held.Socket, held.Generation, held.Resumed) {
		env = slices.DeleteFunc(env, func(entry string) bool { return strings.HasPrefix(entry, name+"=") })
		env = append(env, name+"="+value)
	}
	return a.cannotRun(proc.Exec(path, withSocket(words, held.Socket), env))
}

func withSocket(words []string, socket string) (replaced []string) {
	for _, word := range words {
		replaced = append(replaced, strings.ReplaceAll(word, "{socket}", socket))
	}
	return replaced
}

func (a *app) cannotRun(err error) error {
	_ = a.report(usagef("%v", err))
	if proc.IsMissing(err) {
		return exitNotFound
	}
	return exitCannotRun
}
