package systemd_test

import (
	"crypto/rand"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// manager is a Kit whose home has a real `systemd --user` of its own.
type manager struct {
	*testkit.Kit
	// exited is closed when that systemd has ended.
	exited chan struct{}
}

// newManager does not start it yet.
func newManager(t *testing.T) *manager {
	t.Parallel()
	needSandbox(t)
	m := &manager{Kit: testkit.New(t), exited: make(chan struct{})}
	m.Env = append(m.Env, "XDG_RUNTIME_DIR="+m.Path("run"))
	check.NoError(t, os.Mkdir(m.Path("run"), 0o700))
	// There is no journal.
	m.dropIn("log", "StandardOutput=append:"+m.Path("service.log"))
	return m
}

// installed returns a running manager that has holdfast's units, neither enabled nor started.
func installed(t *testing.T, settings ...string) *manager {
	m := newManager(t)
	m.dropIn("test", settings...)
	m.Expect(0, "systemd", "install", "--user")
	m.boot()
	return m
}

func (m *manager) dropIn(name string, settings ...string) {
	m.Write(".config/systemd/user/holdfast.service.d/"+name+".conf", "[Service]\n"+strings.Join(settings, "\n")+"\n")
}

func (m *manager) boot() {
	t := m.T
	program := "/usr/lib/systemd/systemd"
	if _, err := os.Stat(program); err != nil {
		program = testkit.Need(t, "/lib/systemd/systemd")
	}
	cgroup := "/sys/fs/cgroup/manager-" + rand.Text()
	check.NoError(t, proc.MakeCgroup(cgroup))
	systemd := m.Command(program, "--user", "--log-target=null")
	// The daemon must get its places from the unit alone.
	systemd.Env = m.Env
	check.NoError(t, startIn(cgroup, systemd))
	go func() {
		_ = systemd.Wait()
		close(m.exited)
	}()
	t.Cleanup(func() {
		check.NoError(t, os.WriteFile(filepath.Join(cgroup, "cgroup.kill"), []byte("1"), 0))
		<-m.exited
		testkit.Eventually(t, "the manager's cgroup is empty", func() bool { return proc.RemoveCgroup(cgroup) == nil })
		if log := m.log(); t.Failed() || strings.Contains(log, "DATA RACE") || strings.Contains(log, "panic: ") {
			t.Errorf("the service's log:\n%.8000s", log)
		}
	})
	testkit.Eventually(t, "systemd has started", func() bool {
		state := m.try("is-system-running").Stdout
		return state == "running\n" || state == "degraded\n"
	})
}

func (m *manager) log() string {
	log, _ := os.ReadFile(m.Path("service.log"))
	return string(log)
}

func (m *manager) try(args ...string) testkit.Reply {
	return m.Begin(m.Command("systemctl", append([]string{"--user"}, args...)...)).Wait()
}

func (m *manager) systemctl(args ...string) string {
	m.T.Helper()
	reply := m.try(args...)
	if reply.Code != 0 {
		m.T.Fatalf("systemctl %q: %+v", args, reply)
	}
	return strings.TrimSpace(reply.Stdout)
}

// show returns a property of the service.
func (m *manager) show(property string) string {
	m.T.Helper()
	return m.systemctl("show", "--value", "--property", property, "holdfast.service")
}

func (m *manager) expect(property, want string) {
	m.T.Helper()
	if got := m.show(property); got != want {
		m.T.Fatalf("%s is %q, want %q", property, got, want)
	}
}

func (m *manager) await(property, want string) {
	m.T.Helper()
	testkit.Eventually(m.T, property+" is "+want, func() bool { return m.show(property) == want })
}

func (m *manager) mainPID() int {
	pid, err := strconv.Atoi(m.show("MainPID"))
	check.NoError(m.T, err)
	return pid
}

// awaitSuccessor waits until systemd, with no caller to prompt it, has replaced a daemon.
func (m *manager) awaitSuccessor(old int) {
	m.T.Helper()
	testkit.Eventually(m.T, "another daemon runs", func() bool { pid := m.mainPID(); return pid != 0 && pid != old })
	m.await("ActiveState", "active")
}

// spawn ensures a test child, and returns its pid.
func (m *manager) spawn(id string) int {
	m.T.Helper()
	return m.Result(0, append([]string{"ensure", id, "--"}, m.Child()...)...).PID
}

// expectSame fails unless the unit's daemon has the ID ready as the same, undisturbed process.
func (m *manager) expectSame(id string, pid int) {
	m.T.Helper()
	if result := m.Result(0, "ensure", id); result.Outcome != ipc.OutcomeReady || result.Spawned || !result.Managed || result.PID != pid {
		m.T.Fatalf("ensure gave %+v, want pid %d as it was", result, pid)
	}
	if signalled := m.Noted("term"); len(signalled) > 0 {
		m.T.Fatalf("pids %v were told to stop", signalled)
	}
	m.expect("MainPID", strconv.Itoa(m.Status().Daemon.PID))
}
