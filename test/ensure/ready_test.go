package ensure_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/internal/sys/unixsock"
	"github.com/holdfast/holdfast/ipc"
)

func TestAHungCheckIsTriedAgainAndASlowOneIsLeftToFinish(t *testing.T) {
	k := testkit.Parallel(t)
	hung := k.Start("ensure", "hung", "--ready", "check:test -e tried || { echo $$ >tried; exec sleep 1000; }", "--", "sleep", "1000")
	// Only the first try can pass, and only once a second has begun.
	k.Expect(0, "ensure", "slow", "--ready", "check:mkdir first || { touch second; exit 1; }; until [ -e second ]; do sleep 0.05; done", "--", "sleep", "1000")
	check.Same(t, "the exit code", hung.Wait().Code, 0)
	first := testkit.ReadPID(t, k.Path("tried"))
	testkit.Eventually(t, "the hung check is gone", func() bool { return !proc.Runs(first) })
}

func TestAChildCanAskForMoreTime(t *testing.T) {
	k := testkit.Parallel(t)
	testkit.Need(t, "systemd-notify")
	result := k.Result(0, "ensure", "a", "--ready", "notify", "--ready-timeout", "3s", "--kill-grace", "6s", "--", "sh", "-c", `
		systemd-notify EXTEND_TIMEOUT_USEC=60000000; sleep 3.5
		trap 'systemd-notify EXTEND_TIMEOUT_USEC=60000000; sleep 3.5; exit 0' TERM
		systemd-notify --ready; while :; do sleep 0.05; done`)
	check.Same(t, "timed out", result.TimedOut, false)
	check.Same(t, "killed", k.Result(0, "stop", "a").Signal != nil, false)
}

func TestAChildThatDropsRootCanNotifyAndAStrangerCannot(t *testing.T) {
	k := testkit.Parallel(t)
	testkit.NeedRoot(t)
	notify := testkit.Need(t, "systemd-notify")
	ensure := k.Start("ensure", "a", "--ready", "notify", "--", testkit.Need(t, "setpriv"), "--reuid=65534", "sh", "-c",
		`until [ -e go ]; do sleep 0.02; done; systemd-notify --ready; sleep 1000`)
	k.AwaitEvent("a", "process.spawned")
	stranger := k.As(61010, 61010)
	forged := stranger.Command(notify, "--ready") // which returns once it has been read
	forged.Env = append(forged.Env, "NOTIFY_SOCKET="+host.Observe(k.Dir).NotifySocket("a"))
	check.Same(t, "the stranger's exit code", k.Begin(forged).Wait().Code, 0)
	check.Same(t, "the state", k.Entry("a").State, ipc.StateStarting)
	k.Write("go", "")
	check.Same(t, "the exit code", ensure.Wait().Code, 0)
}

func TestASeqpacketServerGetsReady(t *testing.T) {
	k := testkit.Parallel(t)
	ensure := []string{"ensure", "a", "--", testkit.Need(t, "perl"), "-MSocket", "-e",
		`socket S, AF_UNIX, SOCK_SEQPACKET, 0; bind S, sockaddr_un($ARGV[0]); listen S, 9; 1 while accept C, S`, "{socket}"}
	check.Same(t, "the pid", k.Result(0, ensure...).PID, k.Result(0, ensure...).PID)
}

func TestRootFollowsNoLinkOfAServicesUser(t *testing.T) {
	k := testkit.Parallel(t)
	testkit.NeedRoot(t)
	victim := k.Write("roots/keep", "")
	listener, err := unixsock.Listen(k.Path("roots", "sock"))
	check.NoError(t, err)
	check.NoError(t, listener.Close()) // which leaves a dead socket
	check.NoError(t, os.Symlink(filepath.Dir(victim), k.Path("run")))
	check.NoError(t, os.Lchown(k.Path("run"), testkit.Nobody, testkit.Nobody))
	k.Declare("a", k.Child(), `user = "nobody"`, fmt.Sprintf("socket = %q", k.Path("run", "sock")))
	check.Mentions(t, k.Expect(5, "ensure", "a").Stderr, "root does not follow")
	_, err = os.Lstat(k.Path("roots", "sock"))
	check.NoError(t, err)
}

func TestAnotherUserCannotTakeTheAliasFirst(t *testing.T) {
	k := testkit.Parallel(t)
	testkit.NeedRoot(t)
	k.Dir = places.Dir(k.Path(strings.Repeat("long", 20)))
	taken := filepath.Dir(filepath.Dir(host.Observe(k.Dir).Socket("a")))
	check.NoError(t, os.Mkdir(taken, 0o777))
	defer os.Remove(taken)
	check.NoError(t, os.Chown(taken, testkit.Nobody, testkit.Nobody))
	result := k.Result(0, testkit.With("ensure a", k.Child()...)...)
	check.Same(t, "going through theirs", strings.HasPrefix(result.Socket, taken+"/"), false)
	k.KillDaemon()
	check.Same(t, "the pid that serves", testkit.ServedBy(t, k.Result(0, "ensure", "a").Socket), result.PID)
}
