package scripts_test

import (
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

func TestMain(m *testing.M) { testkit.Main(m) }

// TestScripts runs testdata against the real binary. Besides the usual
// commands, a script has:
//
//	exits CODE PROGRAM ARG...   exec, expecting that exit code
//	await ID STATE              wait until the ID is in the state
//	need PROGRAM                skip unless the program is installed
//
// $CHILD runs the test child from a shell.
func TestScripts(t *testing.T) {
	t.Parallel()
	type kitKey struct{}
	kit := func(ts *testscript.TestScript) *testkit.Kit { return ts.Value(kitKey{}).(*testkit.Kit) }
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata",
		RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			k := testkit.New(env.T().(testing.TB))
			env.Values[kitKey{}] = k
			for _, entry := range append(k.Environ(), "CHILD="+strings.Join(k.Child(), " ")) {
				name, value, _ := strings.Cut(entry, "=")
				env.Setenv(name, value)
			}
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"exits": func(ts *testscript.TestScript, _ bool, args []string) {
				code := 0
				if err := ts.Exec(args[1], args[2:]...); err != nil {
					exit, ok := err.(interface{ ExitCode() int })
					if !ok {
						ts.Fatalf("%v", err)
					}
					code = exit.ExitCode()
				}
				if strconv.Itoa(code) != args[0] {
					ts.Fatalf("exit code %d, want %s", code, args[0])
				}
			},
			"await": func(ts *testscript.TestScript, _ bool, args []string) { kit(ts).Await(args[0], ipc.State(args[1])) },
			"need":  func(ts *testscript.TestScript, _ bool, args []string) { testkit.Need(kit(ts).T, args[0]) },
		},
	})
}
