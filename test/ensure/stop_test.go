package ensure_test

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// The worker notes a TERM, and the leader whether the worker had one before its own end.
const drains = `sh -c 'trap "touch worker-term; exit" TERM; touch trapped; while :; do sleep 0.02; done' &
	trap 'sleep 0.3; test -e worker-term || touch drained; exit' TERM
	touch leads; while :; do sleep 0.02; done`

func TestStopModeMainSignalsTheLeaderAndThenTheRest(t *testing.T) {
	testkit.EachMode(t, func(t *testing.T, k *testkit.Kit) {
		k.Expect(0, "ensure", "a", "--stop-mode", "main", "--kill-grace", "1min", "--ready", "check:test -e trapped -a -e leads", "--", "sh", "-c", drains)
		k.KillDaemon()
		k.Expect(0, "stop", "a")
		testkit.AwaitFile(t, k.Path("drained"))
		testkit.AwaitFile(t, k.Path("worker-term"))
	})
}

func TestAStopCommandComesBeforeTheSignal(t *testing.T) {
	for name, test := range map[string]struct{ key, grace, wantLog string }{
		"works": {`"kill -HUP $MAINPID; sleep 0.2; echo stopped $HOLDFAST_ID"`, "1min", "stopped a\n"},
		"fails": {`["sh", "-c", "echo $0; exit 1", id]`, "1min", "a\n"},
		"idles": {`["true"]`, "12s", ""},
	} {
		t.Run(name, func(t *testing.T) {
			k := testkit.Parallel(t)
			k.Declare("a", k.Child(), "stop_command = "+test.key, fmt.Sprintf("kill_grace = %q", test.grace))
			k.Expect(0, "ensure", "a")
			k.KillDaemon()
			k.Expect(0, "stop", "a")
			check.Same(t, "spared the signal", len(k.Noted("term")) == 0, name == "works")
			check.Same(t, "the log", k.Expect(0, "logs", "a").Stdout, test.wantLog)
		})
	}
}

func TestAHungStopCommandIsKilled(t *testing.T) {
	k := testkit.Parallel(t)
	k.Expect(0, append([]string{"--stop-command=echo $$ >hung; exec sleep 1000"}, testkit.With("ensure a --kill-grace 3s --no-force-kill", k.Child()...)...)...)
	k.Run("stop", "a")
	k.Await("a", ipc.StateDormant)
	check.Same(t, "signals", len(k.Noted("term")), 1)
	testkit.IsGone(t, testkit.ReadPID(t, k.Path("hung")))
}

func TestDependentsStopFirst(t *testing.T) {
	for _, how := range []string{"stop db app", "shutdown --stop-all", "SIGTERM"} {
		t.Run(how, func(t *testing.T) {
			k := testkit.Parallel(t)
			k.Declare("db", k.Child())
			k.Declare("cache", k.Child(), `requires = ["db"]`)
			k.Declare("app", k.Child("-linger", "200ms"), `requires = ["cache"]`)
			k.Expect(0, "daemon", "--detach", "--stop-on-exit")
			k.Expect(0, "ensure", "app")
			if daemon, _ := k.Daemon(); how == "SIGTERM" {
				check.NoError(t, daemon.Signal(unix.SIGTERM))
				check.NoError(t, daemon.Await(t.Context()))
			} else {
				k.Expect(0, strings.Fields(how)...)
			}
			var order []string
			for _, event := range k.Events("") {
				if event.ID != "cache" && (event.Type == "process.signalled" || event.Type == "process.exited") {
					order = append(order, event.ID)
				}
			}
			check.Same(t, "the order", strings.Join(order, " "), "app app db db")
		})
	}
}

func TestStopSaysSoOfAnIDThatNeverRan(t *testing.T) {
	k := testkit.Parallel(t)
	check.Mentions(t, k.Expect(0, "stop", "tpyo").Stderr, "nothing to stop")
	k.Expect(0, "ensure", "a", "--ready", "none", "--", "true")
	check.Same(t, "what it says of one that has", k.Expect(0, "stop", "a").Stderr, "")
}

func TestStopAllSweepsWithNoDaemonAndStartsNothing(t *testing.T) {
	k := testkit.Parallel(t).Tracking(host.TrackCgroup)
	pid := k.Result(0, testkit.With("ensure a --restart always", k.Child()...)...).PID
	k.KillDaemon()
	k.Kill(pid)
	k.Expect(0, "shutdown", "--stop-all")
	own, _ := proc.OwnCgroup()
	cgroups, _ := filepath.Glob(filepath.Join(own, host.Observe(k.Dir).CgroupPrefix()+"*"))
	check.Same(t, "the cgroups left", len(cgroups), 0)
	check.Same(t, "starts", len(k.Noted("start")), 1)
	check.Mentions(t, k.Entry("a").Detail, "it has an order")
}
