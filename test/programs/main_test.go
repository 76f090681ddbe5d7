// Package programs_test takes real servers through all that can happen to one.
package programs_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

func TestMain(m *testing.M) { testkit.Main(m) }

// program is a server with a master and workers, declared as the service "app".
type program struct {
	t *testing.T
	k *testkit.Kit
	// dir is the working directory of all its processes, or above it.
	dir, socket, pidFile string
	// serves makes a real request.
	serves func()
	// If it has a graceful upgrade, USR2 starts a master that writes nextPIDFile,
	// and retire ends the old one.
	nextPIDFile string
	retire      unix.Signal

	master     int
	generation uint64
}

func newProgram(t *testing.T, k *testkit.Kit, socket, pidFile string) *program {
	p := &program{t: t, k: k, dir: k.Path("run"), socket: k.Path("run", socket), pidFile: k.Path("run", pidFile)}
	check.NoError(t, os.Mkdir(p.dir, 0o777))
	check.NoError(t, os.Chmod(p.dir, 0o777))
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the master is %d; %s\n%s", pidIn(p.pidFile), k.Run("status", "app").Stdout, k.Run("logs", "app", "-n", "30").Stdout)
			k.Run("stop", "app") // which, unlike SIGKILL, frees PostgreSQL's shared memory
		}
	})
	return p
}

func (p *program) declare(keys string) {
	p.k.Write("config/app.hcl", fmt.Sprintf(`service "app" {
		%s
		cwd           = %q
		socket        = %q
		restart       = "on-failure"
		ready_timeout = "2min"
		kill_grace    = "2min"
	}`, keys, p.dir, p.socket))
}

func (p *program) live() {
	p.t.Log("start")
	p.k.Expect(0, "ensure", "app")
	p.awaitLife(1)
	p.upgrade()
	p.killMaster()

	p.t.Log("a crash of the daemon")
	check.Same(p.t, "there having been a daemon", p.k.KillDaemon(), true)
	p.serves()
	check.Same(p.t, "the adopted pid", p.k.Result(0, "ensure", "app").PID, p.master)
	p.awaitLife(p.generation)
	if kernelTellsAnyExitStatus(p.t) {
		p.killMaster()
		p.k.KillDaemon()
		p.k.Expect(0, "ensure", "app")
	}
	p.upgrade()

	p.t.Log("stop")
	processes := p.processes()
	p.k.Expect(0, "stop", "app")
	for _, pid := range processes {
		testkit.IsGone(p.t, pid)
	}
	check.Same(p.t, "the state", p.k.Entry("app").State, ipc.StateDormant)
	if _, err := os.Stat(p.pidFile); err == nil {
		p.t.Error("the master did not get to clear up")
	}
}

// awaitMaster waits until a life from the given generation on is ready, and led by the program's own master.
func (p *program) awaitMaster(from uint64) {
	p.t.Helper()
	var entry ipc.Entry
	testkit.Eventually(p.t, fmt.Sprint("the master leads generation ", from), func() bool {
		entry = p.k.Entry("app")
		return entry.Generation >= from && entry.State == ipc.StateReady && entry.PID == pidIn(p.pidFile)
	})
	p.master, p.generation = entry.PID, entry.Generation
	p.serves()
}

// awaitLife is awaitMaster for exactly that generation.
func (p *program) awaitLife(generation uint64) {
	p.t.Helper()
	p.awaitMaster(generation)
	check.Same(p.t, "the generation", p.generation, generation)
}

func (p *program) killMaster() {
	p.t.Log("a killed master")
	processes, killed := p.processes(), p.generation
	p.k.Kill(p.master)
	// PostgreSQL refuses to start until init has reaped an orphaned master, so it may take several tries.
	p.awaitMaster(killed + 1)
	var ending string
	for _, event := range p.k.Events("app") {
		if event.Type == "process.exited" && event.Generation == killed {
			ending += event.Detail
		}
	}
	check.Mentions(p.t, ending, "SIGKILL")
	for _, pid := range processes {
		testkit.IsGone(p.t, pid)
	}
}

func (p *program) upgrade() {
	if p.nextPIDFile == "" {
		return
	}
	p.t.Log("a graceful upgrade")
	old, next := p.master, 0
	check.NoError(p.t, unix.Kill(old, unix.SIGUSR2))
	testkit.Eventually(p.t, "there is a second master", func() bool { next = pidIn(p.nextPIDFile); return next != 0 && next != old })
	p.serves()
	check.NoError(p.t, unix.Kill(old, p.retire))
	testkit.Eventually(p.t, "the old master no longer leads", func() bool { return p.k.Entry("app").PID != old })
	p.awaitLife(p.generation)
	check.Same(p.t, "the master", p.master, next)
}

// processes finds the master and its workers without asking holdfast.
func (p *program) processes() (pids []int) {
	links, _ := filepath.Glob("/proc/[0-9]*/cwd")
	for _, link := range links {
		if cwd, err := os.Readlink(link); err == nil && strings.HasPrefix(cwd, p.dir) {
			pid, _ := strconv.Atoi(filepath.Base(filepath.Dir(link)))
			pids = append(pids, pid)
		}
	}
	if len(pids) < 2 {
		p.t.Fatalf("only the pids %v are the program's", pids)
	}
	return pids
}

// pidIn is 0 until the file has been written.
func pidIn(path string) (pid int) {
	text, _ := os.ReadFile(path)
	_, _ = fmt.Sscan(string(text), &pid)
	return pid
}

// kernelTellsAnyExitStatus is true since Linux 6.15. Before that, only a parent learns one.
func kernelTellsAnyExitStatus(t *testing.T) bool {
	var name unix.Utsname
	check.NoError(t, unix.Uname(&name))
	var major, minor int
	_, err := fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &major, &minor)
	check.NoError(t, err)
	return major > 6 || major == 6 && minor >= 15
}
