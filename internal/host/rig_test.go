package host

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/sys/fswatch"
	"github.com/holdfast/holdfast/internal/sys/proc"
)

// rig is a Host that reaps nothing, so that a test can start its own processes.
type rig struct {
	*Host
	warningsMu sync.Mutex
	warnings   []string
}

func newRig(t *testing.T) *rig {
	dir, err := os.MkdirTemp("", "host") // the name of a test would make a socket's path too long
	check.NoError(t, err)
	t.Cleanup(func() { check.NoError(t, os.RemoveAll(dir)) })
	return rigAt(places.Dir(dir))
}

func rigAt(dir places.Dir) *rig {
	r := &rig{Host: Observe(dir)}
	r.watcher, _ = fswatch.Shared() // one that has failed still works, by polling
	r.tracked = map[string]*tracked{}
	r.warn = func(_ string, err error) {
		r.warningsMu.Lock()
		defer r.warningsMu.Unlock()
		r.warnings = append(r.warnings, err.Error())
	}
	return r
}

func (r *rig) warned() string {
	r.warningsMu.Lock()
	defer r.warningsMu.Unlock()
	return strings.Join(r.warnings, "\n")
}

// holding starts a process that has the listeners open, and returns its tree.
func holding(t *testing.T, listeners ...net.Listener) proc.Tree {
	return treeWith(t, exec.Command("sleep", "1000"), listeners)
}

// hiding is holding for a process whose descriptors only CAP_SYS_PTRACE shows. It runs
// as nobody, and its real and effective groups differ, which makes it undumpable.
func hiding(t *testing.T, listeners ...net.Listener) proc.Tree {
	setpriv, err := exec.LookPath("setpriv")
	if err != nil {
		t.Skip(err)
	}
	tree := treeWith(t, exec.Command(setpriv, "--reuid=65534", "--rgid=65534", "--egid=65533", "--clear-groups", "sleep", "1000"), listeners)
	eventually(t, "it became nobody", func() bool {
		name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", tree.Root.PID))
		return string(name) == "sleep\n"
	})
	return tree
}

func treeWith(t *testing.T, command *exec.Cmd, listeners []net.Listener) proc.Tree {
	for _, listener := range listeners {
		file, err := listener.(interface{ File() (*os.File, error) }).File()
		check.NoError(t, err)
		defer file.Close()
		command.ExtraFiles = append(command.ExtraFiles, file)
	}
	check.NoError(t, command.Start())
	t.Cleanup(func() {
		_ = command.Process.Kill()
		_ = command.Wait()
	})
	root, err := proc.Identify(command.Process.Pid)
	check.NoError(t, err)
	return proc.Tree{Root: root, Since: root.Start}
}

func listen(t *testing.T, network, address string) net.Listener {
	listener, err := net.Listen(network, address)
	if err != nil && strings.HasPrefix(address, "[") {
		t.Skipf("there is no IPv6: %v", err)
	}
	check.NoError(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	return listener
}

func dial(t *testing.T, network, address string) net.Conn {
	conn, err := net.Dial(network, address)
	check.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func accept(t *testing.T, listener net.Listener) net.Conn {
	conn, err := listener.Accept()
	check.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func portOf(listener net.Listener) int { return listener.Addr().(*net.TCPAddr).Port }

// eventually waits for something that raises no event. The deadline only keeps a failure from hanging.
func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("it never happened that %s", what)
		}
	}
}

// withAndWithoutNetlink runs a test as it is, and again as under RestrictAddressFamilies.
func withAndWithoutNetlink(t *testing.T, test func(*testing.T)) {
	t.Run("sock_diag", test)
	t.Run("proc", func(t *testing.T) {
		refuse(t, unix.SYS_SOCKET, 0, unix.AF_NETLINK, unix.EAFNOSUPPORT)
		test(t)
	})
}

// refuse makes a system call fail, where one argument has a value, for the rest of
// the calling goroutine. The thread stays locked, so the filter ends with it.
func refuse(t *testing.T, call, argument, value uint32, errno unix.Errno) {
	runtime.LockOSThread()
	const load, unlessEqual, answer = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, unix.BPF_RET | unix.BPF_K
	filter := []unix.SockFilter{
		{Code: load}, {Code: unlessEqual, K: call, Jf: 3},
		{Code: load, K: 16 + 8*argument}, {Code: unlessEqual, K: value, Jf: 1},
		{Code: answer, K: unix.SECCOMP_RET_ERRNO | uint32(errno)}, {Code: answer, K: unix.SECCOMP_RET_ALLOW},
	}
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	check.NoError(t, unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0))
	if _, _, errno := unix.Syscall(unix.SYS_PRCTL, unix.PR_SET_SECCOMP, unix.SECCOMP_MODE_FILTER, uintptr(unsafe.Pointer(&program))); errno != 0 {
		t.Skipf("there is no seccomp: %v", errno)
	}
}

// dropCapabilities takes some from the rest of the calling goroutine.
func dropCapabilities(t *testing.T, capabilities ...int) {
	runtime.LockOSThread()
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var sets [2]unix.CapUserData
	check.NoError(t, unix.Capget(&header, &sets[0]))
	for _, capability := range capabilities {
		sets[0].Effective &^= 1 << capability
		sets[0].Permitted &^= 1 << capability
	}
	check.NoError(t, unix.Capset(&header, &sets[0]))
}

func errorText(err error) string { return fmt.Sprint(err) }

func needRoot(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("it needs root")
	}
}
