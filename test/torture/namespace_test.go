package torture_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

// guest is the ID that is started in each new namespace, and ends with it.
const guest = "guest"

// travel has the daemon come back in two new pid namespaces in turn, as in a container
// that shares the directory and is restarted, and then at home. The callers go on meanwhile.
func (tt *torture) travel(random *rand.Rand) {
	tt.meddling.Lock()
	defer tt.meddling.Unlock()
	var unseen []member
	testkit.Eventually(tt.T, "a spared ID has a leader", func() bool {
		for _, id := range tt.ids {
			if leader, _, found := tt.journal.leader(id); found && spared(id) {
				unseen = append(unseen, leader)
			}
		}
		return len(unseen) > 0
	})

	allowAutostart := tt.forbidAutostart()
	for range 2 {
		daemon := tt.startAbroad(random)
		for _, leader := range unseen {
			if entry := tt.Entry(leader.id); entry.State != ipc.StateRetained {
				tt.T.Errorf("a daemon that cannot see %+v says that it is %s", leader, entry.State)
			}
			tt.count("leader out of sight")
		}
		tt.startGuest()
		rest(context.Background(), random, 50*time.Millisecond)
		_ = daemon.Kill()
		daemon.Wait() // which returns once all else in the namespace has ended
		tt.count("namespace ended")
	}
	allowAutostart()

	for _, leader := range unseen {
		if result := testkit.ResultOf(tt.T, tt.Start("ensure", leader.id, "--json")); result.Generation != leader.generation ||
			result.Outcome != ipc.OutcomeReady && result.Outcome != ipc.OutcomeRunning {
			tt.T.Errorf("%+v was not adopted again at home: %+v", leader, result)
		}
	}
	tt.startGuest()
	tt.Expect(0, "stop", guest)
}

func (tt *torture) startGuest() {
	if result := testkit.ResultOf(tt.T, tt.Start(testkit.With("ensure --json "+guest, tt.Child("-trace")...)...)); result.Outcome != ipc.OutcomeReady || !result.Spawned {
		tt.T.Errorf("an ID that has ended, or whose namespace has, was not started anew: %+v %+v", result, result.Retained)
	}
}

// startAbroad replaces the daemon with one in a new pid namespace, and returns that namespace's pid 1.
func (tt *torture) startAbroad(random *rand.Rand) *testkit.Pending {
	script := "mount -t proc proc /proc || exit; "
	if random.IntN(2) == 0 {
		script += "umount -a -l -t cgroup2; export HOLDFAST_TRACKING=process; "
	}
	run := `"$0" daemon`
	if tt.User != nil {
		run = fmt.Sprintf("setpriv --reuid %d --regid %d --clear-groups %s", tt.User.Uid, tt.User.Gid, run)
	}
	// The daemon is pid 1, or a shell is.
	script += pick(random, []string{"exec " + run, run + "; exit"})

	var first *testkit.Pending
	// A daemon that a command had begun to start may get there first.
	testkit.Eventually(tt.T, "a daemon serves from a new namespace", func() bool {
		if daemon, found := tt.Daemon(); found {
			switch namespace, err := os.Readlink(fmt.Sprintf("/proc/%d/ns/pid", daemon.PID)); {
			case err != nil:
			case namespace != tt.journal.home:
				return tt.answers()
			default:
				_ = daemon.Signal(unix.SIGKILL)
				return false
			}
		}
		if first == nil || ended(first) {
			command := tt.As(0, 0).Command("sh", "-c", script, tt.binary)
			command.SysProcAttr.Cloneflags, command.SysProcAttr.Unshareflags = unix.CLONE_NEWPID, unix.CLONE_NEWNS
			first = tt.beginDaemon(command)
		}
		return false
	})
	return first
}
