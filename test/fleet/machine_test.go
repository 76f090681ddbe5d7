package fleet_test

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/ipc"
)

// site is three machines and their etcd, on a network of the test's own.
type site struct {
	*testkit.Kit
	t        *testing.T
	cluster  *cluster
	machines []*machine
	work     sync.WaitGroup
}

// newSite runs the test again in namespaces, with the flags, and returns nil unless this is that second run.
func newSite(t *testing.T, flags ...string) *site {
	testkit.NeedRoot(t)
	for _, program := range []string{"etcd", "etcdctl", "ip", "nft", "rsync"} {
		testkit.Need(t, program)
	}
	if !testkit.IsolateNetwork(t, flags...) {
		return nil
	}
	buildNetwork(t)
	s := &site{Kit: testkit.New(t), t: t}
	s.cluster = startCluster(s.Kit)
	check.NoError(t, os.Mkdir(s.Path("srv"), 0o755))
	for node := members; node < members+hosts; node++ {
		m := &machine{site: s, node: node, name: fmt.Sprint("h", node)}
		m.client = ipc.NewClient(m.path("state/control.sock"))
		check.NoError(t, os.MkdirAll(m.path("disk"), 0o755))
		check.NoError(t, os.Mkdir(m.path("config"), 0o755))
		s.machines = append(s.machines, m)
	}
	return s
}

// must may be called from any goroutine.
func (s *site) must(err error) {
	if err != nil {
		s.t.Error(err)
	}
}

func (s *site) named(name string) *machine {
	for _, m := range s.machines {
		if m.name == name {
			return m
		}
	}
	return nil
}

func (s *site) checkLogs() {
	for _, m := range s.machines {
		log := s.Read(m.name + "/log")
		for _, sign := range []string{"WARNING: DATA RACE", "panic: ", "fatal error: ", "process.taken", "cannot join"} {
			if at := strings.Index(log, sign); at >= 0 {
				s.t.Errorf("the log of %s has:\n%.3000s", m.name, log[max(at-1000, 0):])
			}
		}
		if s.t.Failed() {
			s.t.Logf("the log of %s ends:\n%s", m.name, log[max(len(log)-3000, 0):])
		}
	}
}

// machine is a host in network, pid and mount namespaces of its own. The site's directory srv is its own disk.
type machine struct {
	*site
	node   int
	name   string
	client *ipc.Client

	mu sync.Mutex
	// first is its pid 1, and gone is closed once every process of it has ended.
	first *os.Process
	gone  chan struct{}
}

func (m *machine) path(name string) string { return m.Path(m.name, name) }

func list(words ...string) string {
	text, _ := json.Marshal(words)
	return string(text)
}

// fleetBlock has more lines of the block. Each machine tries another member of etcd first.
func (m *machine) fleetBlock(lines ...string) string {
	secrets, urls, first := m.cluster.secrets.Config(), m.cluster.urls, m.node%members
	return fmt.Sprintf("fleet {\netcd = %s\nname = %q\nca = %q\ncert = %q\nkey = %q\nuser = %q\npassword_file = %q\n%s\n}\n",
		list(slices.Concat(urls[first:], urls[:first])...), m.name,
		secrets.CA, secrets.Cert, secrets.Key, secrets.User, secrets.PasswordFile, strings.Join(lines, "\n"))
}

// configure replaces the machine's service file in one step.
func (m *machine) configure(text string) {
	m.must(os.WriteFile(m.path("next.hcl"), []byte(text), 0o644))
	m.must(os.Rename(m.path("next.hcl"), m.path("config/all.hcl")))
}

// command prepares a program that finds the machine's daemon, and starts none.
func (m *machine) command(words ...string) *exec.Cmd {
	command := m.Command(words[0], words[1:]...)
	command.Env = append(command.Env, "HOLDFAST_DIR="+m.path("state"), "HOLDFAST_CONFIG="+m.path("config"), "HOLDFAST_TRACKING=process", "HOLDFAST_AUTOSTART=0")
	return command
}

func (m *machine) newBootID() {
	m.must(os.WriteFile(m.path("boot_id"), []byte(rand.Text()+"\n"), 0o644))
}

const mounts = `mount -t proc proc /proc && mount --bind "$1/boot_id" /proc/sys/kernel/random/boot_id && mount --bind "$1/disk" srv || exit
`

// powerOn runs a script as pid 1, with the machine's directory in $1, until ctx ends. It returns m.gone.
func (m *machine) powerOn(ctx context.Context, script string) <-chan struct{} {
	command := m.command(append(inNamespace(m.node), "sh", "-c", mounts+script, "init", m.path(""))...)
	command.SysProcAttr.Cloneflags, command.Stderr = unix.CLONE_NEWPID, os.Stderr
	m.mu.Lock()
	defer m.mu.Unlock()
	err, gone := command.Start(), make(chan struct{})
	m.first, m.gone = command.Process, gone
	m.must(err)
	m.work.Go(func() {
		defer close(gone)
		if err == nil {
			defer context.AfterFunc(ctx, func() { _ = command.Process.Kill() })()
			_ = command.Wait() // the kernel holds this back until the namespace is empty
		}
	})
	return gone
}

// powerOff returns once nothing is left of what ran when it was called.
func (m *machine) powerOff() {
	m.mu.Lock()
	first, gone := m.first, m.gone
	if m.mu.Unlock(); first != nil {
		_ = first.Kill() // it may be off already
		<-gone
	}
}

// signalAll signals each process that is in the machine's pid namespace.
func (m *machine) signalAll(signal unix.Signal) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.first == nil {
		return
	}
	own, err := os.Readlink(fmt.Sprintf("/proc/%d/ns/pid", m.first.Pid))
	processes, _ := filepath.Glob("/proc/[0-9]*")
	for _, dir := range processes {
		if namespace, _ := os.Readlink(dir + "/ns/pid"); err == nil && namespace == own {
			pid, _ := strconv.Atoi(filepath.Base(dir))
			_ = unix.Kill(pid, signal) // it may have ended
		}
	}
}

func (m *machine) killDaemon() bool {
	pid, err := probe.Socket(m.path("state/control.sock"))
	return err == nil && pid > 1 && unix.Kill(pid, unix.SIGKILL) == nil
}
