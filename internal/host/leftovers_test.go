package host

import (
	"io"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
)

// alone moves the calling goroutine to a network of its own, where no other test takes a port.
func alone(t *testing.T) {
	needRoot(t)
	dropCapabilities(t) // which locks the thread
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		t.Skipf("cannot make a network namespace: %v", err)
	}
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	check.NoError(t, err)
	defer unix.Close(fd)
	loopback, err := unix.NewIfreq("lo")
	check.NoError(t, err)
	loopback.SetUint16(unix.IFF_UP)
	check.NoError(t, unix.IoctlIfreq(fd, unix.SIOCSIFFLAGS, loopback))
}

const chosenPort = 20000

// leaveConnection serves one client at the chosen port, and closes first, which leaves a TIME_WAIT there.
func leaveConnection(t *testing.T, reuse int) {
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) {
			check.NoError(t, unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEADDR, reuse))
		})
	}}
	listener, err := config.Listen(t.Context(), "tcp4", spec.Loopback(chosenPort))
	check.NoError(t, err)
	defer listener.Close()
	client := dial(t, "tcp", listener.Addr().String())
	check.NoError(t, accept(t, listener).Close())
	_, err = io.ReadAll(client)
	check.NoError(t, err)
	check.NoError(t, client.Close())
}

// live goes through one life of the ID at the chosen port.
func (r *rig) live(t *testing.T, id string, becomesReady bool, during func()) {
	life := record.Life{Port: chosenPort, AutoPort: true}
	check.NoError(t, r.notePortBeforeSpawn(life))
	during()
	life.WasReady = becomesReady
	r.notePortAfterEnd(id, life)
}

func (r *rig) wantFree(t *testing.T, when string, want bool) {
	t.Helper()
	free, err := r.PortIsFree(chosenPort)
	check.NoError(t, err)
	check.Same(t, "whether the port is free "+when, free, want)
}

func TestAStrangerOnAnyAddressTakesAPort(t *testing.T) {
	alone(t)
	r := newRig(t)
	r.wantFree(t, "at first", true)
	for _, address := range []string{"127.0.0.1:20000", "127.0.0.2:20000", "[::1]:20000"} {
		stranger := listen(t, "tcp", address)
		r.wantFree(t, "with a listener at "+address, false)
		check.NoError(t, stranger.Close())
		datagrams, err := net.ListenPacket("udp", address)
		check.NoError(t, err)
		r.wantFree(t, "with UDP at "+address, false)
		check.NoError(t, datagrams.Close())
	}
	refuse(t, unix.SYS_SOCKET, 0, unix.AF_INET6, unix.EAFNOSUPPORT)
	r.wantFree(t, "without IPv6", true)
}

func TestAnIDKeepsItsPortOverItsOwnLeftoversOnly(t *testing.T) {
	alone(t)
	r := newRig(t)
	r.live(t, "a", true, func() { leaveConnection(t, 1) })
	r.wantFree(t, "after its own life", true)
	r.live(t, "a", false, func() {})
	r.wantFree(t, "after a start that failed for another cause", true)
	leaveConnection(t, 1)
	r.wantFree(t, "after another program", false)
}

func TestAnIDThatFailsOnTheLeftoversOfAnotherGetsAnotherPort(t *testing.T) {
	alone(t)
	r := newRig(t)
	r.live(t, "a", true, func() { leaveConnection(t, 1) })
	r.live(t, "b", false, func() {})
	r.wantFree(t, "after that", false)
}

func TestLeftoversOfUnknownOriginGetOneTry(t *testing.T) {
	alone(t)
	r := newRig(t)
	leaveConnection(t, 1)
	r.wantFree(t, "for a new daemon", true)
	r.live(t, "a", false, func() {})
	r.wantFree(t, "after a failed start", false)
	r.ports.set(chosenPort, portHistory{})
	r.wantFree(t, "as the next candidate of that start", false)
}

func TestAProgramThatSaysItsAddressIsInUseGetsAnotherPort(t *testing.T) {
	alone(t)
	r := newRig(t)
	r.live(t, "a", true, func() { leaveConnection(t, 1) })
	r.live(t, "a", false, func() {
		check.NoError(t, os.MkdirAll(filepath.Dir(r.dir.Output("a")), 0o700))
		check.NoError(t, os.WriteFile(r.dir.Output("a"), []byte("bind: Address already in use\n"), 0o600))
	})
	r.wantFree(t, "after that", false)
}

func TestAChildThatFailsAfterServingHasNotLostItsPort(t *testing.T) {
	alone(t)
	r := newRig(t)
	r.live(t, "a", false, func() { leaveConnection(t, 0) })
	r.wantFree(t, "after it served and failed", true)
	r.live(t, "a", false, func() {})
	r.wantFree(t, "after the next could not bind", false)
}
