package tree_test

import (
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

func TestAKilledMasterEndsTheLifeWhateverItsWorkersDo(t *testing.T) {
	testkit.EachMode(t, func(t *testing.T, k *testkit.Kit) {
		master := k.Result(0, testkit.With("ensure a --restart on-failure", k.Child("-workers", "2")...)...).PID
		k.AwaitNoted("fork", 2)
		k.Kill(master)
		testkit.Eventually(t, "it is restarted", func() bool { return k.Entry("a").Generation == 2 })
		check.Same(t, "the last signal", *k.Entry("a").LastExit.Signal, "KILL")
	})
}

func TestAnHeirsSuccessDoesNotMakeUpForAnUnseenEnd(t *testing.T) {
	testkit.EachMode(t, func(t *testing.T, k *testkit.Kit) {
		// The wrapper reaps the leader, so that no zombie tells its status.
		k.Expect(0, testkit.With("ensure a", k.Script("CHILD -hand-over gate & wait; touch reaped")...)...)
		k.Write("gate", "")
		heir := testkit.ReadPID(t, k.Path("heir"))
		k.KillDaemon()
		k.Kill(k.AwaitNoted("start", 1))
		testkit.AwaitFile(t, k.Path("reaped"))
		k.Expect(0, "daemon", "--detach")
		k.AwaitEvent("a", "process.followed it has taken over from one that ended with an unknown status")
		check.Same(t, "the pid", k.Entry("a").PID, heir)
		record, err := os.ReadFile(k.RecordOf("instances", "a"))
		check.NoError(t, err)
		check.Mentions(t, string(record), `"leader_exit":{"exit_code":null,"signal":null}`)
	})
}

func TestTheStatusOfAnothersChildIsKnown(t *testing.T) {
	k := testkit.Parallel(t)
	if !proc.KernelAtLeast(6, 15) {
		t.Skip("this kernel does not tell it") // not a matter of what is installed
	}
	k.Expect(7, "exec", "a", "--", "sh", "-c", "exit 7")
	check.Same(t, "the code of exec", *k.Await("a", ipc.StateDormant).LastExit.Code, 7)
	check.Mentions(t, k.Expect(2, "logs", "a").Stderr, "holdfast exec")
	check.Mentions(t, k.Expect(2, "ensure", "a").Stderr, "holdfast exec")

	pid := k.Result(0, testkit.With("ensure b", k.Child()...)...).PID
	k.KillDaemon()
	k.Expect(0, "ensure", "b")
	k.Kill(pid)
	check.Same(t, "the signal of an adopted child", *k.Await("b", ipc.StateDormant).LastExit.Signal, "KILL")
}

func TestMAINPIDHandsOver(t *testing.T) {
	testkit.EachMode(t, func(t *testing.T, k *testkit.Kit) {
		testkit.Need(t, "systemd-notify")
		first := k.Result(0, "ensure", "a", "--ready", "notify", "--", "sh", "-c", `systemd-notify --ready
			until [ -e upgrade ]; do sleep 0.01; done
			systemd-notify MAINPID=`+fmt.Sprint(os.Getpid())+`
			sleep 1000 & echo $! >heir; systemd-notify MAINPID=$!; exit 1`).PID
		k.Write("upgrade", "")
		heir := testkit.ReadPID(t, k.Path("heir"))
		testkit.Eventually(t, "the first has gone", func() bool { return !proc.Runs(first) })
		k.AwaitEvent("a", "is ignored")
		k.AwaitEvent("a", "process.followed")
		k.KillDaemon()
		check.Same(t, "the pid", k.Result(0, "ensure", "a").PID, heir)
	})
}

func TestAKilledMasterIsNotForgottenWhenItsWorkerWasTheListener(t *testing.T) {
	k := testkit.Parallel(t)
	worker := k.Result(0, testkit.With("ensure a", k.Script(`echo $$ >master; CHILD & wait`)...)...).PID
	k.Kill(testkit.ReadPID(t, k.Path("master")))
	check.NoError(t, unix.Kill(worker, unix.SIGTERM)) // on which it exits 0
	check.Same(t, "the last signal", *k.Await("a", ipc.StateDormant).LastExit.Signal, "KILL")
}

func TestTheHeirAtATCPAddressIsItsListener(t *testing.T) {
	k := testkit.Parallel(t)
	address := testkit.FreeAddress(t)
	k.Expect(0, testkit.With("ensure a --ready tcp:"+address, k.Script(`sleep 1000 & CHILD -tcp `+address+` &`)...)...)
	server := k.AwaitNoted("start", 1)
	testkit.Eventually(t, "the listener leads", func() bool { return k.Entry("a").PID == server })
}
