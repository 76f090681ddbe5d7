// Package cli is the holdfast command.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/base/httpjson"
	"github.com/holdfast/holdfast/internal/base/version"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/ipc"
)

// exitCode is an error that has already been reported.
type exitCode int

const (
	exitFailure  exitCode = 1
	exitUsage    exitCode = 2
	exitNotUp    exitCode = 3
	exitRetained exitCode = 4
	exitOccupied exitCode = 5
	exitPending  exitCode = 6
)

func (c exitCode) Error() string { return fmt.Sprintf("exit status %d", int(c)) }

// app is what every command shares.
type app struct {
	stdin          io.Reader
	stdout, stderr io.Writer

	dirFlag, configFlag string
	json                bool

	// dir is set once the command line has been accepted.
	dir places.Dir

	silenceWarning sync.Once
}

// Main runs the command line and returns its exit code.
func Main(args []string) int {
	a := &app{stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr}
	root := a.rootCommand()
	root.SetArgs(args)
	command, err := root.ExecuteContextC(context.Background())
	if err == nil {
		return 0
	}
	if code, ok := errors.AsType[exitCode](err); ok {
		return int(code)
	}
	if a.dir == "" {
		// Parsing stopped early, perhaps before it came to --json.
		own, _ := splitAtDash(args)
		a.json = a.json || slices.Contains(own, "--json")
		err = usagef("%v; see `%s --help`", err, command.CommandPath())
	}
	return int(a.report(err))
}

func splitAtDash(args []string) (before, after []string) {
	if at := slices.Index(args, "--"); at >= 0 {
		return args[:at], args[at+1:]
	}
	return args, nil
}

// report prints err and returns the exit code of its kind.
func (a *app) report(err error) exitCode {
	failure := &ipc.Error{Kind: ipc.KindInternal, Message: err.Error()}
	if known, ok := errors.AsType[*ipc.Error](err); ok {
		failure.Kind = known.Kind
	}
	a.warnf("%s", failure.Message)
	if a.json {
		_ = printJSON(a, map[string]*ipc.Error{"error": failure})
	}
	switch failure.Kind {
	case ipc.KindInvalid, ipc.KindTooLarge, ipc.KindUnknownID, ipc.KindNotFound, ipc.KindConflict:
		return exitUsage
	}
	return exitFailure
}

// usagef returns an error that exits 2.
func usagef(format string, args ...any) error {
	return refuse.With(ipc.KindInvalid, format, args...)
}

// warnf writes a message for a person to stderr.
func (a *app) warnf(format string, args ...any) {
	fmt.Fprintf(a.stderr, "holdfast: "+format+"\n", args...)
}

func printJSON[T any](a *app, value T) error { return httpjson.Encode(a.stdout, value) }

func (a *app) rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "holdfast",
		Short: "Run at most one live process for each ID",
		Long: `holdfast runs at most one live process tree for each ID, through races, slow
starts and its own crashes. A timeout never frees an ID: only an observation does.

Exit codes: 0 usable; 1 holdfast failed or access was denied; 2 bad usage, file
or ID; 3 the child did not come up; 4 the lock is retained; 5 the ID is
occupied; 6 --timeout passed.`,
		Example:       `  redis-cli -s "$(holdfast ensure cache -- redis-server --port 0 --unixsocket {socket})" ping`,
		Version:       version.String(),
		SilenceErrors: true,
		SilenceUsage:  true,
		PersistentPreRunE: func(command *cobra.Command, _ []string) (err error) {
			if command.Name() == cobra.ShellCompRequestCmd {
				a.offerCompletions(command.Root())
			}
			a.dir, err = places.State(a.dirFlag)
			return err
		},
	}
	root.Flags().Bool("version", false, "print the version")
	flags := root.PersistentFlags()
	flags.StringVar(&a.dirFlag, "dir", "", "state `directory` (default $HOLDFAST_DIR, else /var/lib/holdfast for root, else $XDG_STATE_HOME/holdfast)")
	flags.StringVar(&a.configFlag, "config", "", "`directory` of service files (default $HOLDFAST_CONFIG, else /etc/holdfast for root, else $XDG_CONFIG_HOME/holdfast)")
	flags.BoolVar(&a.json, "json", false, "print the result as JSON on stdout, whatever the exit code")
	addGrouped(root, a.commands())
	return root
}
