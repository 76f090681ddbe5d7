package systemd_test

import (
	"os"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

func TestCallersOfADaemonThatCannotStartAreSentToTheJournal(t *testing.T) {
	t.Parallel()
	for name, settings := range map[string][]string{
		"it exits":     {"Environment=HOLDFAST_TRACKING=nonsense"},
		"it never ran": {"ExecStartPre=/bin/false"},
	} {
		t.Run(name, func(t *testing.T) {
			m := installed(t, settings...)
			m.systemctl("start", "holdfast.socket") // so that the plain ensure is sent by express
			m.Write("flow.hcl", "formula \"f\" {\n task \"t\" { command = \"true\" }\n}\n")
			var callers []*testkit.Pending
			for _, line := range []string{"ensure a -- true", "ensure a --json", "stop a", "flow run flow.hcl", "wait a --until pid>0"} {
				callers = append(callers, m.Start(strings.Fields(line)...))
			}
			for _, caller := range callers {
				check.Mentions(t, caller.Wait().Stderr, "the daemon cannot start", "journalctl --user -e -u holdfast.service")
				check.Same(t, "the exit code", caller.Wait().Code, 1)
			}
			check.Mentions(t, callers[1].Wait().Stdout, `"kind":"unavailable"`)
		})
	}
}

func TestACallerWaitsForADaemonThatIsOnlyLate(t *testing.T) {
	m := installed(t, "RestartSec=4s")
	child := m.spawn("a")
	m.await("ActiveState", "active")
	m.Kill(m.mainPID())
	m.expectSame("a", child)
}

// The script is turned from the system's manager and places to the test's.
func TestRemovalLetsNoCallerWakeADaemon(t *testing.T) {
	m := installed(t)
	script, err := os.ReadFile("../../packaging/debian/prerm")
	check.NoError(t, err)
	prerm := m.Write("prerm", strings.NewReplacer(
		"/run/systemd/system/", m.Path("run/systemd/user")+"/", "/var/lib/holdfast", string(m.Dir), "/etc/holdfast", m.Config,
		"systemctl --system", "systemctl --user", "deb-systemd-invoke", "systemctl --user").Replace(string(script)))
	child := m.Result(0, testkit.With("ensure a --restart always --kill-grace 10min", m.Child("-exit-gate", m.Path("gate"))...)...).PID

	check.Same(t, "what it does for an upgrade", m.Begin(m.Command(prerm, "upgrade")).Wait(), testkit.Reply{})
	m.expectSame("a", child)

	removal := m.Begin(m.Command(prerm, "remove"))
	m.AwaitNoted("term", 1)
	check.Same(t, "the socket unit while the child stops", m.try("is-active", "holdfast.socket").Stdout, "inactive\n")
	check.Mentions(t, m.Expect(1, "ensure", "a").Stderr, "cannot start the daemon")
	m.Write("gate", "")
	check.Same(t, "its exit code", removal.Wait().Code, 0)

	m.Expect(1, "ensure", "a")
	testkit.IsGone(t, child)
	check.Same(t, "the state", m.Entry("a").State, ipc.StateDormant)
	check.Same(t, "the number of starts", len(m.Noted("start")), 1)
}

func TestATaskThatTheHookStopsHasNotSucceeded(t *testing.T) {
	k := testkit.Parallel(t)
	k.Write("flow.hcl", `formula "f" {
		task "half" { command = "trap 'exit 0' TERM; sleep 600 & touch begun; wait" }
	}`)
	run := strings.TrimSpace(k.Expect(0, "flow", "run", "--detach", "flow.hcl").Stdout)
	testkit.AwaitFile(t, k.Path("begun"))
	k.Expect(0, "shutdown")
	k.Expect(0, "systemd", "stopped", "--always")
	check.Mentions(t, k.Expect(3, "flow", "watch", run).Stdout, "told to stop")
}
