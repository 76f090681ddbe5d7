package cli

import (
	"encoding/json"
	"os"
	"path/filepath"
	"reflect"
	"testing"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/cli/express"
	"github.com/holdfast/holdfast/ipc"
)

func TestExpressSendsWhatTheOrdinaryCommandWould(t *testing.T) {
	link := filepath.Join(t.TempDir(), "link")
	if err := os.Symlink(t.TempDir(), link); err != nil {
		t.Fatal(err)
	}
	t.Chdir(link)
	t.Setenv("RAW", "\xff\n")
	for _, pwd := range []string{link, "/", "relative"} {
		t.Setenv("PWD", pwd)
		for _, args := range [][]string{{"a"}, {`é "x"`, "--", "server", "--flag", "--", "", "\\\n{socket}"}} {
			var o options
			var want, got ipc.EnsureRequest
			command := &cobra.Command{RunE: func(command *cobra.Command, args []string) (err error) {
				want, err = o.parse(command, args)
				return err
			}}
			o.declare(command)
			command.SetArgs(args)
			if err := command.Execute(); err != nil {
				t.Fatal(err)
			}
			if len(want.Command) == 0 {
				want.Command = nil
			}
			body := express.Request(append([]string{"holdfast", "ensure"}, args...))
			if err := json.Unmarshal([]byte(body), &got); err != nil || !reflect.DeepEqual(got, want) {
				t.Errorf("for %q in %s, the requests differ (%v): cwd %q and %q, command %q and %q", args, pwd, err, got.Cwd, want.Cwd, got.Command, want.Command)
			}
		}
	}
}
