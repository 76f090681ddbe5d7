package lifecycle_test

import (
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

func TestAChildUnderBubblewrapIdlesOnlyWhenUnused(t *testing.T) {
	const sandbox = `exec bwrap --unshare-net --unshare-pid --dev-bind / / `
	const redis = ` redis-server --port 0 --save '' --unixsocket `
	for name, script := range map[string]string{
		"same path":    sandbox + redis + `"$0"`,
		"another path": sandbox + `--bind "${0%/*}" /mnt` + redis + `"/mnt/${0##*/}"`,
	} {
		for _, user := range []string{"own user", "unprivileged"} {
			t.Run(name+"/"+user, func(t *testing.T) {
				k := testkit.Parallel(t)
				testkit.Need(t, "redis-server")
				if user == "unprivileged" {
					k.Unprivileged()
				}
				if trial := k.Begin(k.Command(testkit.Need(t, "bwrap"), "--unshare-net", "--dev-bind", "/", "/", "true")).Wait(); trial.Code != 0 {
					t.Skipf("this user may not make a sandbox: %s", trial.Stderr)
				}
				conn, result := connect(k, testkit.With("ensure a --idle-timeout 200ms", "sh", "-c", script, "{socket}")...)
				outlast(k, "200ms")
				entry := testkit.Decode[ipc.Status](t, k.Expect(0, "status", "a", "--usage", "--json").Stdout).IDs[0]
				check.Same(t, "the generation", entry.Generation, result.Generation)
				check.Same(t, "the state", entry.State, ipc.StateReady)
				check.Same(t, "the connections", *entry.Usage.Connections, 1)
				check.NoError(t, conn.Close())
				check.Same(t, "the cause", k.Await("a", ipc.StateDormant).LastExit.Cause, "idle")
			})
		}
	}
}
