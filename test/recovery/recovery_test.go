package recovery_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

func TestTheNextDaemonAdoptsWhatLivesAndReleasesWhatEnded(t *testing.T) {
	testkit.EachMode(t, func(t *testing.T, k *testkit.Kit) {
		lives := k.Result(0, testkit.With("ensure lives", k.Child()...)...)
		dies := k.Result(0, testkit.With("ensure dies --ready none", "sleep", "1000")...)
		k.KillDaemon()
		k.Kill(dies.PID)

		down := k.Status("lives", "dies")
		if down.Daemon != nil || down.IDs[0].State != ipc.StateReady || down.IDs[0].PID != lives.PID || down.IDs[1].State != ipc.StateDormant {
			t.Fatalf("with no daemon, status is %+v", down)
		}
		if _, started := k.Daemon(); started {
			t.Fatal("status started a daemon")
		}
		again := k.Result(0, "ensure", "lives")
		if again.Spawned || again.PID != lives.PID || again.Generation != 1 {
			t.Fatalf("got %+v", again)
		}
		check.Same(t, "an exit that nobody saw", *k.Entry("dies").LastExit, ipc.Exit{})
		check.Same(t, "the releases", k.Observations("dies"), "exited")

		k.Kill(lives.PID)
		next := k.Result(0, "ensure", "lives")
		if !next.Spawned || next.Generation != 2 || !next.Resumed {
			t.Fatalf("got %+v", next)
		}
	})
}

func rewrite(t *testing.T, path string, change func(string) string) {
	t.Helper()
	text, err := os.ReadFile(path)
	check.NoError(t, err)
	check.NoError(t, os.WriteFile(path, []byte(change(string(text))), 0))
}

func TestARecordedPidThatIsAnothersOrAZombie(t *testing.T) {
	identity := regexp.MustCompile(`"pid":\d+,"start_ticks":\d+`)
	for _, kind := range []string{"reused", "zombie"} {
		t.Run(kind, func(t *testing.T) {
			testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) {
				pid := k.Result(0, testkit.With("ensure a", k.Child()...)...).PID
				k.KillDaemon()
				k.Kill(pid)

				stranger := exec.Command("sleep", "1000")
				check.NoError(t, stranger.Start())
				defer func() { _, _ = stranger.Process.Kill(), stranger.Wait() }()
				recorded, err := proc.Identify(stranger.Process.Pid)
				check.NoError(t, err)
				if kind == "zombie" {
					k.Kill(recorded.PID) // and not reaped until the test ends
				} else {
					recorded.Start--
				}
				rewrite(t, k.RecordOf("instances", "a"), func(text string) string {
					return identity.ReplaceAllString(text, fmt.Sprintf(`"pid":%d,"start_ticks":%d`, recorded.PID, recorded.Start))
				})
				check.Same(t, "the state", k.Entry("a").State, ipc.StateDormant)
				k.Expect(0, "stop", "a")
				check.Same(t, "spawned", k.Result(0, "ensure", "a").Spawned, true)
				check.Same(t, "the stranger running", proc.Runs(recorded.PID), kind == "reused")
			})
		})
	}
}

var damages = map[string]func(string) string{
	"empty":     func(string) string { return "" },
	"cut short": func(text string) string { return text[:len(text)/2] },
	"garbled":   func(text string) string { return strings.Repeat("\x00\xff", len(text)) },
	"hollow": func(text string) string {
		return regexp.MustCompile(`"(record|terms)":.*`).ReplaceAllString(text, `"$1":{}}`)
	},
	"too recent": func(text string) string { return strings.Replace(text, `"version":1`, `"version":99`, 1) },
}

func TestDamagedRecordsAreSettledByEvidenceOrRetained(t *testing.T) {
	for name, damage := range damages {
		t.Run(name, func(t *testing.T) {
			testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) {
				serving := k.Result(0, testkit.With("ensure serving", k.Child()...)...)
				ended := k.Result(0, testkit.With("ensure ended", k.Child()...)...)
				k.Expect(0, testkit.With("start silent", k.Child("-bind-gate", k.Path("never"))...)...)
				silent := k.AwaitNoted("start", 3)
				k.KillDaemon()
				k.Kill(ended.PID)
				for _, path := range []string{k.RecordOf("instances", "serving"), k.RecordOf("instances", "ended"), k.RecordOf("claims", "silent"), k.Dir.Join("ids", "ended.json")} {
					rewrite(t, path, damage)
				}

				check.Same(t, "the pid that was serving", k.Result(0, "ensure", "serving").PID, serving.PID)
				check.Same(t, "spawned, for the one that ended", k.Result(0, "ensure", "ended").Spawned, true)
				retained := k.Result(4, "ensure", "silent")
				if retained.Retained.Reason != "record-unreadable" || retained.PID != silent {
					t.Fatalf("got %+v", retained)
				}
				k.Expect(0, "stop", "silent", "serving")
				testkit.IsGone(t, silent)
				testkit.IsGone(t, serving.PID)
			})
		})
	}
}

func TestALostLauncherIsRetained(t *testing.T) {
	k := testkit.Parallel(t)
	k.Expect(6, testkit.With("ensure a --launcher --timeout 300ms", "true")...)
	k.Await("a", ipc.StateStarting)
	testkit.AwaitFile(t, k.Dir.Output("a"))
	k.KillDaemon()
	rewrite(t, k.RecordOf("claims", "a"), damages["empty"])
	check.Same(t, "the reason", k.Result(4, "ensure", "a").Retained.Reason, "record-unreadable")
	k.Expect(0, "resolve", "a", "--attest", "checked")
}

func TestEvenWithEveryRecordDeletedThereIsNoSecondProcess(t *testing.T) {
	testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) {
		ensure := testkit.With("ensure a", k.Child()...)
		pid := k.Result(0, ensure...).PID
		k.KillDaemon()
		for _, kind := range []string{"instances", "claims", "locks", "ids", "commands", "s"} {
			check.NoError(t, os.RemoveAll(k.Dir.Join(kind)))
		}
		check.Same(t, "the pid that holds the ID", k.Result(4, ensure...).PID, pid)
		k.Expect(0, "stop", "a")
		testkit.IsGone(t, pid)
	})
}

// reorigin makes the records look as if another boot, or host, had written them.
func reorigin(k *testkit.Kit, rename func(host, boot string) string) {
	for _, kind := range []string{"claims", "instances"} {
		dirs, _ := filepath.Glob(k.Dir.Join(kind, "*"))
		for _, dir := range dirs {
			host, boot, _ := strings.Cut(filepath.Base(dir), ".")
			check.NoError(k.T, os.Rename(dir, k.Dir.Join(kind, rename(host, boot))))
		}
	}
}

func TestAfterARebootNothingIsHeldAndOrdersStand(t *testing.T) {
	k := testkit.Parallel(t)
	k.Expect(4, testkit.With("ensure launcher --launcher --ready-timeout 500ms --kill-grace 50ms", "true")...)
	once := k.Result(0, testkit.With("ensure once", k.Child()...)...)
	kept := k.Result(0, testkit.With("ensure kept --restart on-failure", k.Child()...)...)
	k.KillDaemon()
	k.Kill(once.PID)
	k.Kill(kept.PID)
	rewrite(t, k.RecordOf("claims", "launcher"), damages["empty"]) // torn by the loss of power
	reorigin(k, func(host, _ string) string { return host + ".earlier" })

	k.Expect(0, "status", "--retained")
	k.Expect(0, "daemon", "--detach")
	check.Same(t, "the generation", k.Await("kept", ipc.StateReady).Generation, 2)
	check.Same(t, "the state of one with no order", k.Entry("once").State, ipc.StateDormant)
	check.Same(t, "the releases", k.Observations("launcher"), "rebooted")
}

func TestAnotherHostsRecordIsNeverReclaimed(t *testing.T) {
	k := testkit.Parallel(t)
	pid := k.Result(0, testkit.With("ensure a", k.Child()...)...).PID
	k.KillDaemon()
	k.Kill(pid)
	reorigin(k, func(_, _ string) string { return "elsewhere.boot" })
	for range 2 {
		check.Same(t, "the reason", k.Result(4, "ensure", "a").Retained.Reason, "foreign-host")
		k.Expect(4, "stop", "a")
		k.Expect(4, "resolve", "a", "--kill")
		k.KillDaemon()
	}
	k.Expect(0, "resolve", "a", "--attest", "that host is scrapped")
	check.Same(t, "spawned", k.Result(0, "ensure", "a").Spawned, true)
}

// Timestamps are the only trace of the wall clock, so moving them is the same as a step.
func TestTheWallClockDecidesNothing(t *testing.T) {
	stamp := regexp.MustCompile(`"(since|ended)":"\d{4}`)
	for _, year := range []string{"1999", "2099"} {
		t.Run(year, func(t *testing.T) {
			k := testkit.Parallel(t)
			ready := k.Result(0, testkit.With("ensure ready", k.Child()...)...)
			k.Expect(0, testkit.With("start slow", k.Child("-bind-gate", k.Path("gate"))...)...)
			slow := k.AwaitNoted("start", 2)
			k.KillDaemon()
			for _, path := range []string{k.RecordOf("instances", "ready"), k.RecordOf("claims", "slow")} {
				rewrite(t, path, func(text string) string { return stamp.ReplaceAllString(text, `"$1":"`+year) })
			}
			k.Expect(6, "ensure", "slow", "--timeout", "200ms")
			k.Write("gate", "")
			check.Same(t, "the slow pid", k.Result(0, "ensure", "slow").PID, slow)
			check.Same(t, "the ready pid", k.Result(0, "ensure", "ready").PID, ready.PID)
			check.Same(t, "the number of stop signals", len(k.Noted("term")), 0)
		})
	}
}

func TestNoOutputIsLostWhenTheDaemonDies(t *testing.T) {
	k := testkit.Parallel(t)
	pid := k.Result(0, testkit.With("ensure a", k.Child("-chatter")...)...).PID
	followed, err := os.Create(k.Path("followed"))
	check.NoError(t, err)
	defer followed.Close()
	follower := k.Command("holdfast", "logs", "a", "-f")
	follower.Stdout = followed
	k.Begin(follower)
	awaitMore := func() {
		before := strings.Count(k.Expect(0, "logs", "a").Stdout, "\n")
		testkit.Eventually(t, "more is followed", func() bool {
			text, _ := os.ReadFile(followed.Name())
			return strings.Count(string(text), "\n") > before+10
		})
	}
	k.KillDaemon()
	awaitMore()
	testkit.IsAlive(t, pid)
	k.Expect(0, "restart", "a")
	awaitMore()

	text, _ := os.ReadFile(followed.Name())
	want, restarts := 1, 0
	for line := range strings.Lines(string(text[:strings.LastIndexByte(string(text), '\n')+1])) {
		if line == "line 1\n" && want > 1 {
			want, restarts = 1, restarts+1
		}
		check.Same(t, "a line", line, fmt.Sprintln("line", want))
		want++
	}
	check.Same(t, "the number of restarts followed", restarts, 1)
}

func TestOutputIsBoundedAndKeepsItsNewestLines(t *testing.T) {
	k := testkit.Parallel(t)
	k.Expect(0, testkit.With("ensure a --ready none", "sh", "-c", "until test -e gate; do sleep 0.05; done; seq 4000000; touch done; exec sleep 1000")...)
	k.KillDaemon()
	k.Expect(0, "daemon", "--detach")
	k.Write("gate", "")
	testkit.AwaitFile(t, k.Path("done"))
	testkit.Eventually(t, "the log is within 10 MiB", func() bool {
		var info unix.Stat_t
		return unix.Stat(k.Dir.Output("a"), &info) == nil && info.Blocks*512 <= 10<<20
	})
	check.Same(t, "the last lines", k.Expect(0, "logs", "a", "-n", "2").Stdout, "3999999\n4000000\n")
	all := strings.Fields(k.Expect(0, "logs", "a").Stdout)
	check.Same(t, "the first line that is kept", all[0], fmt.Sprint(4000001-len(all)))
}

func TestAHostThatChangesItsNameKeepsItsChildren(t *testing.T) {
	k := testkit.Parallel(t)
	pid := k.Result(0, testkit.With("ensure a", k.Child()...)...).PID
	job := k.Result(0, testkit.With("ensure job --ready none", "sleep", "1000")...).PID
	k.KillDaemon()
	reorigin(k, func(_, boot string) string { return "old-name." + boot })
	check.Same(t, "the pid", k.Result(0, "ensure", "a").PID, pid)
	check.Same(t, "the job's pid", k.Result(0, "ensure", "job").PID, job)

	// Whatever a record says, an attestation cannot outweigh a process.
	k.KillDaemon()
	reorigin(k, func(host, _ string) string { return host + "-else.where" })
	check.Mentions(t, k.Expect(4, "resolve", "a", "--attest", "surely").Stderr, "attestation refused")
}

func TestNotifyThroughACrash(t *testing.T) {
	k := testkit.Parallel(t)
	testkit.Need(t, "systemd-notify")
	server := "sleep 1000 & echo $! >helper; until test -e gate; do sleep 0.01; done; systemd-notify --ready; exec sleep 1000"
	k.Expect(0, testkit.With("start a --ready notify", "sh", "-c", server)...)
	helper := testkit.ReadPID(t, k.Path("helper"))
	k.KillDaemon()
	k.Expect(0, "daemon", "--detach")
	path := k.RecordOf("claims", "a")
	claim, err := os.ReadFile(path)
	check.NoError(t, err)
	k.Write("gate", "")
	pid := k.Result(0, "ensure", "a").PID

	// As if the daemon had died just before it released: READY=1 is not sent twice.
	k.KillDaemon()
	check.NoError(t, os.WriteFile(path, claim, 0o600))
	check.Same(t, "the pid", k.Result(0, "ensure", "a").PID, pid)

	// Nobody sees its status now, and its helper must not pass for it.
	k.Kill(pid)
	k.Await("a", ipc.StateDormant)
	testkit.IsGone(t, helper)
}
