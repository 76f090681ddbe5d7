package fleet_test

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	mathrand "math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/ipc"
)

// machine is a host in network, pid and mount namespaces of its own.
type machine struct {
	*torture
	node   int
	name   string
	client *ipc.Client

	mu sync.Mutex
	// first is its pid 1, and gone is closed once every process of it has ended.
	first *os.Process
	gone  chan struct{}
}

// boot is a machine's pid 1. It keeps a daemon running, and a cron job that has a lock of its own.
const boot = `mount -t proc proc /proc && mount --bind "$1/boot_id" /proc/sys/kernel/random/boot_id || exit
while sleep 0.4; do
	holdfast exec cron --scope fleet -- sh -c 'flock -n 9 && what=cron || what=overlap; echo $what 0 >>evidence/journal; sleep 0.1' 9>evidence/cron 2>/dev/null
done &
while :; do holdfast daemon 2>>"$1/log"; done`

func (tt *torture) newMachine(node int) *machine {
	m := &machine{torture: tt, node: node, name: fmt.Sprint("h", node)}
	m.client = ipc.NewClient(m.path("state/control.sock"))
	list := func(words ...string) []byte {
		text, _ := json.Marshal(words)
		return text
	}
	fence := list(tt.Child("-dial", tt.Path("${host}/power"))...)
	if *expire {
		fence = list("true") // so the timeout alone releases, as with a lease
	}
	secrets, first := tt.cluster.secrets.Config(), node%members
	tt.Write(m.name+"/config/all.hcl", fmt.Sprintf(`fleet {
		etcd = %s
		name = %q
		ca = %q
		cert = %q
		key = %q
		user = %q
		password_file = %q
		heartbeat = "100ms"
		fence_command = %s
		fence_after = "800ms"
	}
	service "plain" {
		command = %[9]s
		scope = "fleet"
	}
	service "idles" {
		command = %[9]s
		scope = "fleet"
		idle_timeout = "100ms"
	}
	service "kept" {
		command = %[9]s
		scope = "fleet"
		restart = "always"
		autostart = true
	}
	`, list(slices.Concat(tt.cluster.urls[first:], tt.cluster.urls[:first])...), m.name,
		secrets.CA, secrets.Cert, secrets.Key, secrets.User, secrets.PasswordFile, fence, list(tt.Child("-linger", "20ms")...)))
	return m
}

func (m *machine) path(name string) string { return m.Path(m.name, name) }

// keepOn starts the machine whenever it is off: as a container is restarted, or with a new boot ID.
func (m *machine) keepOn(ctx context.Context) {
	for rebooted := true; ctx.Err() == nil; rebooted = mathrand.IntN(2) == 0 {
		if rebooted {
			m.must(os.WriteFile(m.path("boot_id"), []byte(rand.Text()+"\n"), 0o644))
		}
		words := append(inNamespace(m.node), "sh", "-c", boot, "init", m.path(""))
		command := m.Command(words[0], words[1:]...)
		command.Env = append(command.Env, "HOLDFAST_DIR="+m.path("state"), "HOLDFAST_CONFIG="+m.path("config"), "HOLDFAST_TRACKING=process", "HOLDFAST_AUTOSTART=0")
		command.SysProcAttr.Cloneflags, command.Stderr = unix.CLONE_NEWPID, os.Stderr
		m.mu.Lock()
		err, gone := command.Start(), make(chan struct{})
		m.first, m.gone = command.Process, gone
		if m.mu.Unlock(); err != nil {
			m.must(err)
			return
		}
		stop := context.AfterFunc(ctx, func() { _ = command.Process.Kill() })
		_ = command.Wait() // the kernel holds this back until the namespace is empty
		stop()
		close(gone)
		time.Sleep(time.Duration(mathrand.IntN(400)) * time.Millisecond)
	}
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

// servePower is the machine's power switch, which the fence command connects to.
func (m *machine) servePower(ctx context.Context) {
	listener, err := net.Listen("unix", m.path("power"))
	check.NoError(m.T, err)
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	m.work.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			m.powerOff()
			m.count("fence commands")
			_ = conn.Close()
		}
	})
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
