package ensure_test

import (
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/sys/output"
	"github.com/holdfast/holdfast/ipc"
)

func TestAChildMayLockItsOutput(t *testing.T) {
	testkit.EachMode(t, func(t *testing.T, k *testkit.Kit) {
		testkit.Need(t, "make")
		testkit.Need(t, "flock")
		k.Write("Makefile", "all: a b\na b:\n\t@flock /dev/stdout echo built $@\n")
		k.Expect(0, "ensure", "a", "--ready", "none", "--", "make", "-j2", "-O")
		k.Await("a", ipc.StateDormant)
		check.Mentions(t, k.Expect(0, "logs", "a").Stdout, "built a", "built b")
	})
}

func TestTheOutputAloneHoldsAnID(t *testing.T) {
	k := testkit.Parallel(t).Tracking(host.TrackProcess).Unprivileged()
	testkit.Need(t, "prlimit")
	k.Expect(0, "ensure", "a", "--ready", "none", "--", "sh", "-c", `prlimit --locks=unlimited sh -c 'echo $$ >helper; exec sleep 1000' 3>&- &`)
	helper := testkit.ReadPID(t, k.Path("helper"))
	k.KillDaemon()
	check.Same(t, "spawned", k.Result(0, "ensure", "a").Spawned, false)
	k.Expect(0, "stop", "a")
	testkit.IsGone(t, helper)
}

func TestAnyUserThatAChildBecomesCanOpenDevStdout(t *testing.T) {
	k := testkit.Parallel(t)
	testkit.NeedRoot(t)
	say := []string{"sh", "-c", "echo out >>/dev/stdout; echo err >>/dev/stderr"}
	k.Declare("user", say, `ready = "none"`, `user = "nobody"`)
	k.Declare("drops", append([]string{testkit.Need(t, "setpriv"), "--reuid=65534"}, say...), `ready = "none"`)
	for _, id := range []string{"user", "drops"} {
		k.Expect(0, "ensure", id)
		k.Await(id, ipc.StateDormant)
		check.Same(t, "the log", k.Expect(0, "logs", id).Stdout, "out\nerr\n")
	}
}

func TestALogThatLosesItsNameStaysBounded(t *testing.T) {
	for _, how := range []string{"deleted", "rotated", "moved away", "deleted with no daemon"} {
		t.Run(how, func(t *testing.T) {
			k := testkit.Parallel(t)
			pid := k.Result(0, "ensure", "a", "--ready", "none", "--", "sh", "-c", "until [ -e go ]; do sleep 0.02; done; yes | head -c 20000000; touch wrote; sleep 1000").PID
			if how == "deleted with no daemon" {
				k.KillDaemon()
			}
			switch log := k.Dir.Output("a"); how {
			case "rotated":
				check.NoError(t, os.Rename(log, log+".1"))
			case "moved away":
				check.NoError(t, os.Rename(log, k.Dir.Join("saved")))
			default:
				check.NoError(t, os.Remove(log))
			}
			k.Expect(0, "daemon", "--detach")
			k.Write("go", "")
			testkit.AwaitFile(t, k.Path("wrote"))
			testkit.Eventually(t, "it is trimmed", func() bool {
				var info unix.Stat_t
				check.NoError(t, unix.Stat(fmt.Sprintf("/proc/%d/fd/1", pid), &info))
				return info.Blocks*512 <= output.Limit
			})
		})
	}
}

func TestALogThatIsMovedBackDoesNotHoldItsID(t *testing.T) {
	k := testkit.Parallel(t)
	k.Expect(0, "ensure", "a", "--ready", "none", "--", "sh", "-c", "while sleep 0.02; do echo line; done")
	log := k.Dir.Output("a")
	check.NoError(t, os.Rename(log, log+".1"))
	k.AwaitEvent("a", "was deleted or moved")
	check.NoError(t, os.Rename(log+".1", log))
	k.Expect(0, "stop", "a")
}
