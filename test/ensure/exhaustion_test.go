package ensure_test

import (
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

func TestAFullDisk(t *testing.T) {
	k := testkit.Parallel(t)
	testkit.NeedRoot(t)
	check.NoError(t, os.Mkdir(string(k.Dir), 0o700))
	if err := unix.Mount("tmpfs", string(k.Dir), "tmpfs", 0, "size=1m,mode=700"); err != nil {
		testkit.Skip(t, "cannot mount a small disk: "+err.Error())
	}
	t.Cleanup(func() {
		k.Run("shutdown", "--stop-all")
		check.NoError(t, unix.Unmount(string(k.Dir), unix.MNT_DETACH))
	})
	kept := k.Result(0, testkit.With("ensure kept", k.Child()...)...)
	stopped := k.Result(0, testkit.With("ensure stopped", k.Child()...)...)
	slow := k.Start(testkit.With("ensure slow", k.Child("-bind-gate", k.Path("gate"))...)...)
	slowPID := k.AwaitNoted("start", 3)
	testkit.Eventually(t, "its claim is written", func() bool { return k.Entry("slow").Detail != "" && len(k.Events("slow")) == 2 })
	fill := func() {
		file, err := os.CreateTemp(string(k.Dir), "filler")
		check.NoError(t, err)
		defer file.Close()
		if _, err := file.Write(make([]byte, 2<<20)); err == nil {
			t.Fatal("the disk is not full")
		}
	}

	fill()
	for _, command := range []string{"ensure", "start"} {
		check.Mentions(t, k.Expect(1, testkit.With(command+" new", k.Child()...)...).Stderr, "no space left", "nothing was started")
	}
	check.Same(t, "the pid of a live ID", k.Result(0, "ensure", "kept").PID, kept.PID)
	k.Write("gate", "")
	check.Mentions(t, slow.Wait().Stderr, "cannot release", "no space left")
	k.Expect(0, "stop", "stopped")
	testkit.IsGone(t, stopped.PID)
	check.Same(t, "the number of starts", len(k.Noted("start")), 3)

	check.Same(t, "rm's exit code", k.Begin(k.Command("sh", "-c", `rm "$HOLDFAST_DIR"/filler*`)).Wait().Code, 0)
	check.Same(t, "the slow one's pid", k.Await("slow", ipc.StateReady).PID, slowPID)
	k.Expect(0, testkit.With("ensure new", k.Child()...)...)
}

// The limit rises one descriptor at a time, so each step of a start fails in turn.
func TestAFullDescriptorTable(t *testing.T) {
	testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) {
		kept := k.Result(0, testkit.With("ensure kept", k.Child()...)...)
		daemon := k.Status().Daemon.PID
		open, err := os.ReadDir(fmt.Sprint("/proc/", daemon, "/fd"))
		check.NoError(t, err)
		var original unix.Rlimit
		check.NoError(t, unix.Prlimit(daemon, unix.RLIMIT_NOFILE, nil, &original))

		refusals := 0
		for spare := -1; spare < 10; spare++ {
			check.NoError(t, unix.Prlimit(daemon, unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: uint64(len(open) + spare), Max: original.Max}, nil))
			if reply := k.Run(testkit.With("ensure new --kill-grace 2s", k.Child()...)...); reply.Code != 0 {
				check.Mentions(t, reply.Stderr, "too many open files")
				refusals++
			}
			if again := k.Run("ensure", "kept", "--json"); again.Code == 0 {
				check.Same(t, "the pid of a live ID", testkit.Decode[ipc.Result](t, again.Stdout).PID, kept.PID)
			}
			check.NoError(t, unix.Prlimit(daemon, unix.RLIMIT_NOFILE, &original, nil))
			k.Expect(0, "stop", "new")
			for _, pid := range k.Noted("start")[1:] {
				testkit.IsGone(t, pid)
			}
		}
		if refusals == 0 {
			t.Error("the table was never full")
		}
		k.Expect(0, testkit.With("ensure new", k.Child()...)...)
		check.Same(t, "the daemon", k.Status().Daemon.PID, daemon)
		testkit.IsAlive(t, kept.PID)
	})
}
