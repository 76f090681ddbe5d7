package systemd_test

import (
	"os"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/daemon"
	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/sys/proc"
)

func TestAutostartUsesTheUnit(t *testing.T) {
	m := installed(t)
	var crowd []*testkit.Pending
	for range 5 {
		crowd = append(crowd, m.Start(append([]string{"ensure", "a", "--"}, m.Child()...)...))
	}
	for _, caller := range crowd {
		if reply := caller.Wait(); reply.Code != 0 {
			t.Fatalf("%+v", reply)
		}
	}
	child := m.AwaitNoted("start", 1)
	m.expectSame("a", child)

	t.Log("a cleaner removes the socket of a unit that counts as started")
	m.systemctl("stop", "holdfast.service")
	check.NoError(t, os.Remove(m.Dir.Control()))
	m.expectSame("a", child)
}

func TestAutostartNamesTheFixWithNoManager(t *testing.T) {
	m := newManager(t)
	m.Expect(0, "systemd", "install", "--user")
	check.Mentions(t, m.Expect(1, "ensure", "a", "--", "true").Stderr, "holdfast.socket", "loginctl enable-linger")
	if running, err := daemon.Running(m.Dir); running || err != nil {
		t.Errorf("a daemon competes with the unit: %v", err)
	}
	check.Mentions(t, m.Expect(1, "doctor").Stdout, "loginctl enable-linger")

	t.Log("another directory is none of the unit's business")
	m.Dir = places.Dir(m.Path("other"))
	m.spawn("a")
}

// The sandbox has an /etc/systemd of its own, and no system manager. The test
// is not parallel, so that no other sees its units.
func TestAutostartLeavesTheDirectoryToASystemUnit(t *testing.T) {
	needSandbox(t)
	k := testkit.New(t)
	check.Mentions(t, k.Expect(0, "systemd", "install").Stdout, "systemctl enable holdfast.service")
	defer os.Remove("/etc/systemd/system/holdfast.service")
	defer os.Remove("/etc/systemd/system/holdfast.socket")
	check.Mentions(t, k.Expect(1, "ensure", "a", "--", "true").Stderr, "/etc/systemd/system/holdfast.socket", "systemctl status holdfast.socket")
	check.Mentions(t, k.As(testkit.Nobody, testkit.Nobody).Expect(1, "ensure", "a").Stderr, "have root run `systemctl start holdfast.socket`")
}

func TestUnitTakesOverFromAnAutostartedDaemon(t *testing.T) {
	m := newManager(t)
	m.boot()
	child := m.spawn("a")
	first, err := proc.Identify(m.Status().Daemon.PID)
	check.NoError(t, err)

	m.Expect(0, "systemd", "install", "--user")
	m.systemctl("daemon-reload")
	m.systemctl("start", "holdfast.socket")
	testkit.Eventually(t, "the first daemon has left", func() bool { alive, _ := first.Alive(); return !alive })
	m.expectSame("a", child)
	m.Expect(0, "stop", "a")
	if proc.Runs(child) {
		t.Error("the adopted child was not stopped")
	}
}

func TestPackagedUserUnitsServeTheDefaultPlaces(t *testing.T) {
	m := newManager(t)
	m.Dir, m.Config = places.Dir(m.Path(".local/state/holdfast")), m.Path(".config/holdfast")
	copyPackaged(m.Kit, "user", ".config/systemd/user")
	m.boot()
	m.expectSame("a", m.spawn("a"))
	if config := m.Status().Daemon.Config; config != m.Config {
		t.Errorf("the daemon reads %s", config)
	}
}

// copyPackaged points the package's units at the binary under test.
func copyPackaged(k *testkit.Kit, manager, to string) {
	for _, name := range []string{"/holdfast.service", "/holdfast.socket", "/holdfast-gateway.service"} {
		text, err := os.ReadFile("../../packaging/systemd/" + manager + name)
		check.NoError(k.T, err)
		k.Write(to+name, strings.ReplaceAll(string(text), packagedBinary, testkit.Binary()))
	}
}
