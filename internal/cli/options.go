package cli

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/ipc"
)

// options are the flags of ensure, start and restart.
type options struct {
	request     ipc.EnsureRequest
	noForceKill bool
	env         []string
}

// durationFlag reads the durations that the rest of holdfast does.
type durationFlag struct{ value *ipc.Duration }

func (f durationFlag) Set(text string) error { return f.value.UnmarshalText([]byte(text)) }
func (f durationFlag) Type() string          { return "duration" }

func (f durationFlag) String() string {
	if *f.value == 0 {
		return "0" // which the help leaves out
	}
	return f.value.String()
}

func (o *options) declare(command *cobra.Command) {
	flags, request := command.Flags(), &o.request
	flags.SortFlags = false
	flags.StringVar(&request.Socket, "socket", "", "the child's control socket, at `path`: {socket} in CMD, and $HOLDFAST_SOCKET (default: one in the state directory)")
	flags.StringVar(&request.Ready, "ready", "", "the `kind` of readiness: socket (default), tcp:HOST:PORT, notify, check:SHELL-COMMAND or none")
	flags.Var(durationFlag{&request.ReadyTimeout}, "ready-timeout", "tell the child to stop if it is not ready by then (default 30s)")
	flags.Var(durationFlag{&request.KillGrace}, "kill-grace", "retain the lock if it has not exited so long after that (default 10s)")
	flags.StringVar(&request.StopSignal, "stop-signal", "", "the `signal` that tells it to stop (default TERM)")
	flags.BoolVar(&o.noForceKill, "no-force-kill", false, "do not send SIGKILL at half of the grace")
	flags.BoolVar(&request.Launcher, "launcher", false, "CMD starts the real process elsewhere, as tmux new-window does")
	flags.StringVar(&request.Cwd, "cwd", "", "the child's `directory` (default: the caller's)")
	flags.StringArrayVar(&o.env, "env", nil, "add `K=V` to the child's environment; may be repeated")
	flags.StringVar(&request.Restart, "restart", "", "`when` to start it again after it ends: never (default), on-failure or always")
	flags.Var(durationFlag{&request.Timeout}, "timeout", "exit 6 if there is no answer by then; the attempt goes on")
}

// idAndCommand splits "ID [-- CMD...]". An ID that begins with a dash comes
// after a "--" of its own.
func idAndCommand(command *cobra.Command, args []string) (id string, words []string, err error) {
	dash := command.ArgsLenAtDash()
	if dash == 0 && len(args) > 0 && strings.HasPrefix(args[0], "-") {
		before, after := splitAtDash(args)
		if dash = len(before); len(before) == len(args) {
			dash = -1
		}
		args = slices.Concat(before, after)
	}
	usage := fmt.Sprintf("the form is `holdfast %s`", command.Use)
	switch {
	case len(args) == 0 || dash == 0:
		return "", nil, usagef("the ID is missing: %s", usage)
	case dash > 1 || dash < 0 && len(args) > 1:
		return "", nil, usagef("unexpected %s after the ID: %s", shell.Printable(shell.Quote(args[1])), usage)
	case dash == 1 && len(args) == 1:
		return "", nil, usagef("no command follows --: %s", usage)
	}
	id, err = parseID(args[0])
	return id, args[1:], err
}

func parseID(text string) (string, error) {
	id, err := ident.Parse(text)
	if err != nil {
		return "", usagef("%v", err)
	}
	return id, nil
}

func parseIDs(texts []string) (ids []string, err error) {
	ids = make([]string, len(texts))
	for i, text := range texts {
		if ids[i], err = parseID(text); err != nil {
			return nil, err
		}
	}
	return ids, nil
}

// parse checks the command line, before any daemon is started for it.
func (o *options) parse(command *cobra.Command, args []string) (request ipc.EnsureRequest, err error) {
	request = o.request
	if request.ID, request.Command, err = idAndCommand(command, args); err != nil {
		return request, err
	}
	if o.noForceKill {
		request.ForceKill = new(false)
	}
	for _, entry := range o.env {
		name, value, ok := strings.Cut(entry, "=")
		if !ok {
			return request, usagef("--env needs the form NAME=VALUE")
		}
		if request.Env == nil {
			request.Env = map[string]string{}
		}
		request.Env[name] = value
	}
	if len(request.Command) > 0 {
		request.Cwd = cmp.Or(request.Cwd, ".")
		request.Environ, request.Umask = callerEnvironment()
	}
	for _, path := range []*string{&request.Cwd, &request.Socket} {
		if *path != "" {
			if *path, err = filepath.Abs(*path); err != nil {
				return request, usagef("cannot find the working directory, which may have been removed: %v", err)
			}
		}
	}
	// JSON would replace such bytes without a word.
	for _, text := range slices.Concat(request.Command, o.env, []string{request.Cwd, request.Socket, request.Ready}) {
		if !utf8.ValidString(text) {
			return request, usagef("an argument, path or --env is not valid UTF-8: pass it in an exported variable instead")
		}
	}
	if err := spec.Check(request.Spec); err != nil {
		return request, usagef("%v", err)
	}
	return request, nil
}

// callerEnvironment returns our environment and umask in the forms of ipc.Spec.
func callerEnvironment() (environ []byte, umask string) {
	mask := unix.Umask(0o077)
	unix.Umask(mask)
	return []byte(strings.Join(os.Environ(), "\x00") + "\x00"), fmt.Sprintf("%03o", mask)
}
