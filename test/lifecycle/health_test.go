package lifecycle_test

import (
	"fmt"
	"os"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/ipc"
)

func TestAnUnhealthyChildHasFailedEvenIfItExitsZero(t *testing.T) {
	k := testkit.Parallel(t)
	k.Expect(0, append([]string{"--health-check=check:test $HOLDFAST_GENERATION != 1"},
		testkit.With("ensure a --restart on-failure --health-interval 500ms --health-failures 2", k.Child("-exit-gate", k.Path("gate"))...)...)...)
	k.AwaitNoted("term", 1)
	// It is not replaced while it lingers, and the next daemon knows why it was stopped.
	k.KillDaemon()
	k.Expect(6, "ensure", "a", "--timeout", "50ms")
	k.Write("gate", "")
	k.AwaitNoted("start", 2)
	k.AwaitEvent("a", "(unhealthy)")
}

func TestTheWatchdog(t *testing.T) {
	k := testkit.Parallel(t)
	testkit.Need(t, "systemd-notify")
	k.Expect(0, "ensure", "fed", "--ready", "none", "--watchdog", "1h", "--", "sh", "-c",
		`echo $WATCHDOG_USEC; systemd-notify WATCHDOG=1; until [ -e go ]; do sleep 0.02; done; systemd-notify WATCHDOG=trigger; sleep 1000`)
	k.Expect(0, "ensure", "starved", "--ready", "none", "--watchdog", "100ms", "--", "sleep", "1000")
	check.Same(t, "the cause", k.Await("starved", ipc.StateDormant).LastExit.Cause, "unhealthy")
	check.Same(t, "the state", k.Entry("fed").State, ipc.StateRunning)
	k.Write("go", "")
	check.Same(t, "the cause", k.Await("fed", ipc.StateDormant).LastExit.Cause, "unhealthy")
	check.Same(t, "the period", k.Expect(0, "logs", "fed").Stdout, "3600000000\n")
}

// Limits that hold are tested in a machine of their own, by make test-vm.
func TestALimitThatCannotHoldRefusesTheStart(t *testing.T) {
	k := testkit.Parallel(t).Tracking(host.TrackProcess)
	for _, limit := range []string{"--memory-max=1GiB", "--cpu-max=50%", "--tasks-max=9"} {
		result := k.Result(3, testkit.With("ensure a "+limit, k.Child()...)...)
		check.Same(t, "the reason", result.Reason, "limits")
		check.Mentions(t, result.Message, "cgroup tracking")
	}
	check.Same(t, "starts", len(k.Noted("start")), 0)
}

func TestACheckDuringWhichTheDaemonWasPausedCountsForNothing(t *testing.T) {
	k := testkit.Parallel(t)
	// The first check stands for one that is paused with the daemon, as in a frozen container.
	k.Write("check", `if mkdir paused; then kill -STOP $(cat daemon); sleep 3; kill -CONT $(cat daemon); sleep 1000; fi; echo >again`)
	exists := func(name string) bool {
		_, err := os.Stat(k.Path(name))
		return err == nil
	}
	k.Expect(0, "daemon", "--detach")
	daemon, _ := k.Daemon()
	k.Write("daemon", fmt.Sprint(daemon.PID))
	k.Expect(0, append([]string{"--health-check=check:. ./check"}, testkit.With("ensure a --health-interval 1500ms --health-failures 1", k.Child()...)...)...)
	testkit.Eventually(t, "it is checked again, or stopped", func() bool { return exists("again") || len(k.Noted("term")) > 0 })
	check.Same(t, "checked again", exists("again"), true)
}
