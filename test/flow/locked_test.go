package flow_test

import (
	"os"
	"strings"
	"testing"

	"github.com/gofrs/flock"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

// lockOut leaves a task running, and a new daemon that cannot take it over until letGo is called.
func lockOut(t *testing.T, k *testkit.Kit) (run string, pid int, letGo func()) {
	k.Write("flow.hcl", "formula \"f\" {\ntask \"t\" { command = \"echo $$ >pid; exec sleep 600\" }\n}")
	run = detachRun(k, "flow.hcl")
	pid = testkit.ReadPID(t, k.Path("pid"))
	lock := flock.New(k.Status().IDs[0].LockPath)
	k.KillDaemon()
	check.NoError(t, lock.Lock())
	t.Cleanup(func() { _ = lock.Unlock() })
	k.Expect(0, "daemon", "--detach")
	return run, pid, func() { check.NoError(t, lock.Unlock()) }
}

func TestACancelOutlastsSomeonesLockOnItsTask(t *testing.T) {
	k := testkit.Parallel(t)
	run, pid, letGo := lockOut(t, k)
	cancel := k.Start("flow", "cancel", run)
	testkit.Eventually(t, "the stop has been refused", func() bool {
		log, _ := os.ReadFile(k.Dir.DaemonLog())
		return strings.Contains(string(log), "cannot attend to a task")
	})
	letGo()
	check.Same(t, "the exit of cancel", cancel.Wait().Code, 0)
	testkit.IsGone(t, pid)
}

func TestStopAllTakesOverWhatItCouldNotBefore(t *testing.T) {
	k := testkit.Parallel(t)
	_, pid, letGo := lockOut(t, k)
	letGo()
	k.Expect(0, "shutdown", "--stop-all")
	testkit.IsGone(t, pid)
}
