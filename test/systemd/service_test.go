package systemd_test

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

func TestChildOutlivesTheDaemon(t *testing.T) {
	m := installed(t)
	m.Env = append(m.Env, "HOLDFAST_AUTOSTART=0")
	m.systemctl("start", "holdfast.socket")
	if daemon := m.Status().Daemon; daemon != nil {
		t.Fatalf("status woke a daemon: %+v", daemon)
	}
	m.expect("ActiveState", "inactive")

	t.Log("activation")
	child := m.spawn("a")
	m.expectSame("a", child)
	cgroup, err := os.ReadFile(fmt.Sprintf("/proc/%d/cgroup", child))
	check.NoError(t, err)
	check.Mentions(t, string(cgroup), "/holdfast.service/holdfast-")
	if tracking := m.Status().Daemon.Tracking; tracking != "cgroup" {
		t.Errorf("tracking is %s", tracking)
	}

	t.Log("restart, which returns only after the sweep")
	m.systemctl("restart", "holdfast.service")
	m.expect("StatusText", "1 live, 0 retained")
	m.expectSame("a", child)

	t.Log("SIGKILL")
	daemon := m.mainPID()
	m.Kill(daemon)
	m.awaitSuccessor(daemon)
	m.expectSame("a", child)

	t.Log("shutdown, after which the socket wakes the next daemon")
	m.Expect(0, "shutdown")
	m.await("ActiveState", "inactive")
	m.expect("Result", "success")
	m.expectSame("a", child)

	t.Log("both units stopped")
	m.systemctl("stop", "holdfast.socket", "holdfast.service")
	m.systemctl("start", "holdfast.service")
	m.expectSame("a", child)

	m.Expect(0, "stop", "a")
	if proc.Runs(child) {
		t.Error("the adopted child was not stopped")
	}
}

func TestWatchdog(t *testing.T) {
	m := installed(t, "WatchdogSec=5s")
	child := m.spawn("a")
	m.await("ActiveState", "active")
	daemon := m.mainPID()
	m.awaitFeeding()
	m.expect("NRestarts", "0")

	check.NoError(t, unix.Kill(daemon, unix.SIGSTOP))
	m.awaitSuccessor(daemon)
	check.Mentions(t, m.log(), "SIGABRT") // which leaves the stacks of the stuck daemon in its log
	m.expectSame("a", child)
}

func TestWatchdogIsFedWhileChildrenStop(t *testing.T) {
	m := installed(t, "WatchdogSec=5s")
	m.Expect(0, append([]string{"ensure", "a", "--kill-grace", "10min", "--"}, m.Child("-exit-gate", m.Path("gate"))...)...)
	shutdown := m.Start("shutdown", "--stop-all")
	m.AwaitNoted("term", 1)
	m.awaitFeeding()
	m.awaitFeeding() // the first check may have begun before the shutdown
	m.expect("NRestarts", "0")
	m.Write("gate", "")
	if reply := shutdown.Wait(); reply.Code != 0 {
		t.Errorf("%+v", reply)
	}
}

func (m *manager) awaitFeeding() {
	fed := m.show("WatchdogTimestampMonotonic")
	testkit.Eventually(m.T, "the watchdog is fed", func() bool { return m.show("WatchdogTimestampMonotonic") != fed })
}

func TestStatusLineCountsRetainedLocks(t *testing.T) {
	m := installed(t)
	m.spawn("a")
	m.Expect(4, "ensure", "b", "--launcher", "--ready-timeout", "50ms", "--kill-grace", "50ms", "--", "true")
	m.await("StatusText", "1 live, 1 retained: see holdfast status --retained")
	m.Expect(0, "resolve", "b", "--attest", "it was only true")
	m.await("StatusText", "1 live, 0 retained")
}

// SIGKILL stands in for the kernel's OOM killer, since the sandbox has no
// memory controller; the policy is what systemd would consult after a real one.
func TestOneKilledChildLeavesTheRest(t *testing.T) {
	m := installed(t)
	victim, bystander := m.spawn("victim"), m.spawn("bystander")
	m.expect("OOMPolicy", "continue")
	m.expect("TasksMax", "infinity")
	m.Kill(victim)
	if exit := m.Await("victim", ipc.StateDormant).LastExit; exit == nil || exit.Signal == nil || *exit.Signal != "KILL" {
		t.Errorf("the last exit is %+v", exit)
	}
	m.expectSame("bystander", bystander)
	m.expect("NRestarts", "0")
}

func TestManagerExitStopsChildren(t *testing.T) {
	t.Parallel()
	for name, before := range map[string][]string{"daemon up": {"start", "holdfast.service"}, "daemon down": {"stop", "holdfast.service"}} {
		t.Run(name, func(t *testing.T) {
			m := installed(t)
			m.Expect(0, append([]string{"start", "a", "--restart", "always", "--kill-grace", "10min", "--"}, m.Child("-exit-gate", m.Path("gate"))...)...)
			child := m.Await("a", ipc.StateReady).PID
			m.systemctl(before...)

			m.systemctl("exit")
			m.AwaitNoted("term", 1)
			if state := m.try("is-system-running").Stdout; state != "stopping\n" || !proc.Runs(child) {
				t.Fatalf("the child did not get its grace: systemd is %q", state)
			}
			m.Write("gate", "")
			<-m.exited

			if entry := m.Entry("a"); entry.State != ipc.StateDormant || !strings.Contains(entry.Detail, "it has an order") || proc.Runs(child) {
				t.Errorf("want a dormant ID that keeps its order, got %+v", entry)
			}
			if !slices.ContainsFunc(m.Events("a"), func(event ipc.Event) bool { return event.Type == "process.signalled" }) {
				t.Error("the history does not have the stop")
			}
		})
	}
}

func TestReload(t *testing.T) {
	m := installed(t)
	m.systemctl("start", "holdfast.service")
	m.Write("config/a.hcl", fmt.Sprintf("service \"a\" {\n command = [\"%s\"]\n}\n", strings.Join(m.Child(), `", "`)))
	m.systemctl("reload", "holdfast.service")
	child := m.Result(0, "ensure", "a").PID

	m.Write("config/a.hcl", "service {")
	if reply := m.try("reload", "holdfast.service"); reply.Code == 0 {
		t.Error("systemctl reload accepted a bad file")
	}
	m.expectSame("a", child)
	m.expect("NRestarts", "0")
}

func TestMemberWakesTheDaemon(t *testing.T) {
	m := installed(t)
	m.Write("config/a.hcl", fmt.Sprintf("access { group = \"%d\" }\nservice \"a\" {\n command = [\"%s\"]\n}\n", testkit.Nobody, strings.Join(m.Child(), `", "`)))
	m.systemctl("start", "holdfast.socket")
	member := m.As(testkit.Nobody, testkit.Nobody)
	member.Env = append(slices.Clone(m.Env), "HOME=/nonexistent")
	member.Expect(0, "ensure", "a")
	m.systemctl("stop", "holdfast.service")
	member.Expect(0, "ensure", "a")
	check.Mentions(t, member.Expect(0, "doctor").Stdout, "it is another user's")
	check.Mentions(t, m.As(testkit.Nobody-1, testkit.Nobody-1).Expect(1, "ensure", "a").Stderr, "access denied")
}

func TestPathsStayText(t *testing.T) {
	t.Parallel()
	for _, name := range []string{`a b %h ; %%`, `$HOME ${HOME} "x" 'y' \n é`} {
		t.Run(name, func(t *testing.T) {
			m := newManager(t)
			m.Dir, m.Config = places.Dir(m.Path(name, "state")), m.Path(name, "config")
			check.NoError(t, os.Mkdir(m.Path(name), 0o755))
			check.NoError(t, os.Symlink(testkit.Binary(), m.Path(name, "holdfast")))
			next := m.Begin(m.Command(m.Path(name, "holdfast"), "systemd", "install", "--user")).Wait().Stdout
			check.Mentions(t, next, "loginctl enable-linger")
			verify(m.Kit, "--user", m.Path(".config/systemd/user"))

			m.boot()
			for line := range strings.Lines(next) {
				if args, ok := strings.CutPrefix(line, "systemctl --user "); ok {
					m.systemctl(strings.Fields(args)...)
				}
			}
			m.expect("UnitFileState", "enabled")
			m.expectSame("a", m.spawn("a"))
			m.systemctl("reload", "holdfast.service")
			commandLine, err := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", m.mainPID()))
			check.NoError(t, err)
			want := []string{m.Path(name, "holdfast"), "daemon", "--delegated", "--dir", string(m.Dir), "--config", m.Config, ""}
			if got := strings.Split(string(commandLine), "\x00"); !slices.Equal(got, want) {
				t.Errorf("the daemon runs as %q, want %q", got, want)
			}

			m.systemctl("stop", "holdfast.socket", "holdfast.service")
			m.expectSame("a", m.Entry("a").PID) // so autostart knows the unit for its own
		})
	}
}

func TestJournalGetsPriorities(t *testing.T) {
	t.Parallel()
	k := testkit.New(t)
	journal, err := os.Create(k.Path("journal"))
	check.NoError(t, err)
	defer journal.Close()
	var info unix.Stat_t
	check.NoError(t, unix.Fstat(int(journal.Fd()), &info))
	command := k.Command("holdfast", "daemon")
	command.Env, command.Stderr = append(command.Env, fmt.Sprintf("JOURNAL_STREAM=%d:%d", info.Dev, info.Ino)), journal
	daemon := k.Begin(command)
	testkit.Eventually(t, "the daemon answers", func() bool { return k.Status().Daemon != nil })

	k.Expect(3, "ensure", "a", "--", "/no/such/program")
	k.Write("config/bad.hcl", "service {\n")
	k.Expect(2, "reload")
	k.Expect(0, "shutdown")
	daemon.Wait()

	log, err := os.ReadFile(journal.Name())
	check.NoError(t, err)
	check.Mentions(t, string(log), "<6>daemon.started", "<4>start.failed", "<3>config.rejected")
	for line := range strings.Lines(string(log)) {
		if line[0] != '<' {
			t.Errorf("a line has no priority: %q", line)
		}
	}
}

func TestDoctorFollowsTheUnits(t *testing.T) {
	m := newManager(t)
	m.boot()
	check.Mentions(t, m.Expect(0, "doctor").Stdout, "systemd manages this cgroup and has not delegated it", "fix: holdfast systemd install")

	m.Expect(0, "systemd", "install", "--user")
	m.systemctl("daemon-reload")
	check.Mentions(t, m.Expect(0, "doctor").Stdout, "fix: systemctl --user enable --now holdfast.socket", "fix: loginctl enable-linger")

	m.systemctl("enable", "--now", "holdfast.socket")
	check.Mentions(t, m.Expect(0, "doctor").Stdout, "is enabled and listens")
	m.expect("ActiveState", "inactive")

	m.dropIn("test", "Environment=HOLDFAST_TRACKING=nonsense", "RestartSec=1h")
	m.systemctl("daemon-reload")
	m.try("start", "--no-block", "holdfast.service")
	m.await("SubState", "auto-restart")
	check.Mentions(t, m.Expect(1, "doctor").Stdout, "a unit has failed")
}

func TestDoctorNoticesAFailedUnitDuringItsNextTry(t *testing.T) {
	m := newManager(t)
	m.boot()
	m.Expect(0, "systemd", "install", "--user")
	tried := m.Path("tried")
	m.dropIn("test", "KillMode=control-group", "ExecStartPre=sh -c 'mkdir "+tried+" && exit 1; exec sleep 1000'")
	m.systemctl("daemon-reload")
	m.systemctl("enable", "--now", "holdfast.socket")
	m.try("start", "--no-block", "holdfast.service")
	m.await("NRestarts", "1")
	m.await("SubState", "start-pre")
	check.Mentions(t, m.Run("doctor").Stdout, "is not ready, and has had to be started again")
}

func TestNodeRunsUnderTheManualsSystemCallFilter(t *testing.T) {
	node := testkit.Need(t, "node")
	m := newManager(t)
	manual, err := os.ReadFile("../../docs/confinement.md")
	check.NoError(t, err)
	filter := regexp.MustCompile(`(?m)^SystemCallFilter=.*`).FindString(string(manual))
	check.Mentions(t, filter, "@system-service")
	m.boot()
	m.Expect(0, "systemd", "install", "--user")
	m.dropIn("test", filter, "NoNewPrivileges=yes")
	m.systemctl("daemon-reload")
	m.systemctl("enable", "--now", "holdfast.socket")
	reply := m.Expect(0, "ensure", "a", "--", node, "-e", `require("net").createServer().listen(process.env.HOLDFAST_SOCKET)`)
	check.Mentions(t, reply.Stderr, "no_new_privs", "change the daemon's unit")
}
