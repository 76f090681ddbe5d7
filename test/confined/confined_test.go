// Package confined_test runs the daemon as containers and hardened units do.
package confined_test

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/cli/doctor"
	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/ipc"
)

func TestMain(m *testing.M) { testkit.Main(m) }

var buildConfined = sync.OnceValue(func() error { return testkit.Build("internal/dev/testkit/confined", false) })

// confineDaemon starts a daemon under a profile of package confine. Commands stay outside it.
func confineDaemon(k *testkit.Kit, profile string) {
	testkit.NeedRoot(k.T)
	if !testkit.Isolated() {
		check.NoError(k.T, buildConfined())
	}
	k.Using(k.Confine(profile, testkit.Binary())).Expect(0, "daemon", "--detach")
}

const nobody = `user = "nobody"` + "\n" + `cwd = "/"`

func TestASurvivorThatOnlyItsOutputShowsHoldsItsIDThroughANewDaemon(t *testing.T) {
	for _, profile := range []string{"docker", "docker+leases"} {
		t.Run(profile, func(t *testing.T) {
			k := testkit.Parallel(t).Tracking(host.TrackProcess)
			k.Declare("a", k.Script("prlimit --locks=unlimited CHILD -socket= 3>&- &"), nobody, `ready = "none"`)
			confineDaemon(k, profile)
			k.Expect(0, "ensure", "a")
			pid := k.AwaitNoted("start", 1)
			testkit.Eventually(t, "the survivor leads", func() bool { return k.Entry("a").PID == pid })
			k.KillDaemon()
			confineDaemon(k, profile)
			check.Same(t, "the generation", k.Result(0, "ensure", "a").Generation, 1)
			k.Expect(0, "stop", "a")
			testkit.IsGone(t, pid)
		})
	}
}

func TestAnotherUsersChildCanReopenALogThatStaysRoots(t *testing.T) {
	k := testkit.Parallel(t)
	k.Declare("a", k.Script("echo again >>/dev/stdout && exec CHILD 4<>/dev/stderr"), nobody)
	confineDaemon(k, "docker")
	k.Expect(0, "ensure", "a")
	var log unix.Stat_t
	check.NoError(t, unix.Stat(k.Dir.Output("a"), &log))
	check.Same(t, "the log", fmt.Sprintf("%d %o", log.Uid, log.Mode&0o777), "0 660")
	check.Same(t, "the output", k.Expect(0, "logs", "a").Stdout, "again\n")
}

func TestWithoutLeasesAChildCanStillLockItsOutput(t *testing.T) {
	k := testkit.Parallel(t)
	confineDaemon(k, "leases")
	k.Expect(0, testkit.With("ensure a", k.Script(`flock 1 && perl -e 'fcntl(STDOUT, 7, my $lock = pack("s x62", 1)) or die' && exec CHILD`)...)...)
	k.Expect(0, "stop", "a")
}

func TestTheDaemonSurvivesAFilterThatKills(t *testing.T) {
	k := testkit.Parallel(t)
	k.Declare("other", k.Child(), nobody)
	k.Declare("same", k.Child(), `user = "root"`)
	confineDaemon(k, "ptrace+priorities+setuid+setfsuid+chown")
	daemon := k.Status().Daemon.PID
	k.Under("nice -n 1", "holdfast ensure a -- CHILD")
	check.Same(t, "the state", k.Entry("a").State, ipc.StateReady)
	k.Expect(0, "ensure", "same")
	check.Mentions(t, k.Expect(3, "ensure", "other").Stderr, "cannot change user", "seccomp filter")
	k.Write("config/access.hcl", `access { group = "65534" }`)
	k.Run("reload")
	k.Run("restart", "same")
	k.Run("doctor")
	check.Same(t, "the daemon", k.Status().Daemon.PID, daemon)
}

func TestWithoutPidfdsTheDaemonSaysWhyItCannotStart(t *testing.T) {
	k := testkit.Parallel(t)
	check.NoError(t, buildConfined())
	confined := k.Using(k.Confine("pidfd", testkit.Binary()))
	check.Mentions(t, confined.Expect(1, "daemon", "--detach").Stderr, "pidfd_open")
	check.Mentions(t, confined.Expect(1, "doctor").Stdout, "broken   pidfd")
}

func TestDoctorReportsWhatTheDaemonLacksAndNotWhatItHasItself(t *testing.T) {
	k := testkit.Parallel(t)
	confineDaemon(k, "kill+leases+netlink+setfsuid+files")
	var missing []string
	for _, finding := range testkit.Decode[doctor.Report](t, k.Expect(0, "doctor", "--json").Stdout).Findings {
		if strings.HasPrefix(finding.Detail, "not available") {
			missing = append(missing, finding.Check+":"+string(finding.Verdict))
			check.Mentions(t, finding.Detail, ", so ")
		}
	}
	check.Mentions(t, strings.Join(missing, " "), "leases:warning hole-punching:warning", "descriptors:ok setfsuid:warning", "sock-diag:warning", "signals:warning")
}

func TestWatchdogPIDNeedsNoBinaryOnTheDisk(t *testing.T) {
	k := testkit.Parallel(t)
	testkit.NeedRoot(t)
	program, err := os.ReadFile(testkit.Binary())
	check.NoError(t, err)
	copied := k.Write("holdfast", string(program))
	check.NoError(t, os.Chmod(copied, 0o700))
	k.Declare("a", k.Script(`echo "$WATCHDOG_PID"; exec CHILD`), nobody, `watchdog = "1h"`, `env = { WATCHDOG_PID = "1" }`,
		`stop_command = ["sh", "-c", "echo \"helper $WATCHDOG_PID\"; kill $MAINPID"]`)
	k.Using(copied).Expect(0, "daemon", "--detach")
	check.NoError(t, os.Remove(copied))
	pid := k.Result(0, "ensure", "a").PID
	k.Expect(0, "stop", "a")
	check.Same(t, "the output", k.Expect(0, "logs", "a").Stdout, fmt.Sprintf("%d\nhelper \n", pid))
}

func TestAChildThatProcHidesIsServedAndStopped(t *testing.T) {
	t.Parallel()
	if !testkit.Isolated() {
		check.NoError(t, buildConfined())
	}
	if !testkit.Isolate(t) {
		return
	}
	check.NoError(t, unix.Mount("", "/proc", "", unix.MS_REMOUNT, "hidepid=ptraceable"))
	for _, tracking := range []string{host.TrackProcess, host.TrackCgroup} {
		k := testkit.New(t).Tracking(tracking)
		k.Declare("a", k.Child("-close-all"), nobody)
		confineDaemon(k, "docker")
		for generation := range uint64(2) {
			for range 2 {
				check.Same(t, "the generation under "+tracking, k.Result(0, "ensure", "a").Generation, generation+1)
			}
			check.Same(t, "the pid", k.Entry("a").PID, k.AwaitNoted("start", int(generation)+1))
			k.Expect(0, "stop", "a")
			k.AwaitNoted("term", int(generation)+1)
		}
	}
}
