package torture_test

import (
	"context"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"time"

	"github.com/gofrs/flock"
	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/sys/proc"
)

// meddle does one thing to a child, a socket or the daemon.
func (tt *torture) meddle(ctx context.Context, random *rand.Rand) {
	rest(ctx, random, 25*time.Millisecond)
	tt.meddling.Lock()
	defer tt.meddling.Unlock()
	id := pick(random, tt.ids)
	living := tt.journal.living(id)
	pause := func(process proc.Identity) {
		_ = process.Signal(unix.SIGSTOP)
		time.Sleep(time.Duration(random.IntN(60)) * time.Millisecond)
		_ = process.Signal(unix.SIGCONT)
	}
	switch action := random.IntN(20); {
	case action < 10 && spared(id):
		tt.killLeader(ctx, id)
	case action < 10 && len(living) > 0:
		_ = pick(random, living).Signal(unix.SIGKILL)
		tt.count("child killed")
	case action < 13 && len(living) > 0:
		pause(pick(random, living).Identity)
		tt.count("child paused")
	case action == 13:
		if daemon, found := tt.Daemon(); found {
			pause(daemon)
			tt.count("daemon paused")
		}
	case action == 14:
		if os.Remove(tt.Dir.Control()) == nil {
			tt.count("control socket deleted")
		}
	case action > 16 && !spared(id):
		if os.Remove(host.Observe(tt.Dir).Socket(id)) == nil {
			tt.count("socket deleted")
		}
	}
}

// killLeader kills the leader of a spared ID. It leaves a fork alone until holdfast has
// named it, since the exit 0 of its parent may be all that anybody else could see.
func (tt *torture) killLeader(ctx context.Context, id string) bool {
	leader, first, found := tt.journal.leader(id)
	if found && !first {
		ctx, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		status, err := tt.client.Status(ctx, id)
		found = err == nil && status.IDs[0].PID == leader.PID
	}
	if found {
		tt.journal.doom(leader.life)
		_ = leader.Signal(unix.SIGKILL)
		tt.count("leader killed")
	}
	return found
}

// killLeadersInPeace lets one daemon see lives through to their ends, as few of the
// others last long enough to. The first leader of each ID is adopted, and the second its own.
func (tt *torture) killLeadersInPeace(ctx context.Context) {
	tt.meddling.Lock()
	defer tt.meddling.Unlock()
	for _, id := range slices.Repeat([]string{"spared-prefork", "spared-daemoniser"}, 2) {
		var victims []member
		testkit.Eventually(tt.T, id+" has a leader", func() bool {
			tt.Run("ensure", id)
			victims = tt.journal.living(id)
			return tt.killLeader(ctx, id)
		})
		for _, victim := range victims {
			testkit.Eventually(tt.T, "the rest of "+id+" has ended", func() bool { return !tt.journal.alive(victim) })
		}
	}
}

// forbidAutostart keeps commands from starting a daemon until it is undone.
func (tt *torture) forbidAutostart() (undo func()) {
	turn := flock.New(tt.Dir.Join("autostart.lock"))
	check.NoError(tt.T, turn.Lock())
	return func() { _ = turn.Close() }
}

// reusePID kills the daemon, and replaces a child with a bystander of the same pid
// before the next one looks. It reports whether there was a daemon.
func (tt *torture) reusePID(id string) (killed bool) {
	living := tt.journal.living(id)
	if spared(id) || len(living) == 0 {
		return tt.KillDaemon()
	}
	defer tt.forbidAutostart()()
	killed, child := tt.KillDaemon(), living[0]
	_ = child.Signal(unix.SIGKILL)
	_ = child.Await(context.Background())
	time.Sleep(20 * time.Millisecond) // until it is reaped, and a clock tick has passed
	check.NoError(tt.T, os.WriteFile("/proc/sys/kernel/ns_last_pid", []byte(strconv.Itoa(child.PID-1)), 0))
	bystander := tt.Begin(tt.Command("sleep", "100000"))
	if tt.bystanders = append(tt.bystanders, bystander); bystander.Pid == child.PID {
		tt.count("pid reused")
	}
	return killed
}

// auditBystanders fails the test unless every bystander still lives, and ends all but the newest few.
func (tt *torture) auditBystanders() {
	for _, bystander := range tt.bystanders {
		if ended(bystander) {
			tt.T.Errorf("a signal that nobody asked for: bystander %d has ended", bystander.Pid)
		}
	}
	for ; len(tt.bystanders) > 10; tt.bystanders = tt.bystanders[1:] {
		_ = tt.bystanders[0].Kill()
	}
}
