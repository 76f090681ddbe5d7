package host

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
)

// inNewNetwork runs do on a thread that has a network namespace of its own, and ends afterwards.
func inNewNetwork(t *testing.T, do func()) {
	needRoot(t)
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() == os.Getpid() {
			// The first thread never ends, and would keep the namespace in sight.
			defer runtime.UnlockOSThread()
			defer close(done)
			inNewNetwork(t, do)
			return
		}
		if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
			done <- err
			return
		}
		defer close(done)
		do()
	}()
	if err := <-done; err != nil {
		t.Skipf("cannot make a network namespace: %v", err)
	}
}

// sandboxed returns a life whose listener is in another network, bound to name in the state directory.
func sandboxed(t *testing.T, r *rig, name string) (life record.Life, listener net.Listener) {
	life = socketLife(r)
	path := filepath.Join(string(r.dir), name)
	check.NoError(t, os.MkdirAll(filepath.Dir(path), 0o700))
	inNewNetwork(t, func() {
		listener = listen(t, "unix", path)
		life.Tree = holding(t, listener)
	})
	check.NoError(t, os.Rename(path, life.Socket))
	return life, listener
}

func TestClientsOfAChildWithItsOwnNetworkAreSeen(t *testing.T) {
	for _, name := range []string{"sock", "inside/sock", "renamed"} {
		t.Run(name, func(t *testing.T) {
			withAndWithoutNetlink(t, func(t *testing.T) {
				r := newRig(t)
				life, listener := sandboxed(t, r, name)
				followClients(t, r, life, listener, life.Socket)
			})
		})
	}
}

func TestAClientOutOfSightIsSeenInTheQueueOfAChildWithItsOwnNetwork(t *testing.T) {
	r := newRig(t)
	life, _ := sandboxed(t, r, "sock")
	check.Same(t, "the last look with no client", r.LastLook(life), Use{})
	inNewNetwork(t, func() { dial(t, "unix", life.Socket) })
	check.Same(t, "the last look", r.LastLook(life), Use{Connected: true})
}

func TestAListenerInANetworkOutOfSightIsNotIdle(t *testing.T) {
	r := newRig(t)
	life := socketLife(r)
	life.Tree = holding(t)
	var listener net.Listener
	inNewNetwork(t, func() { listener = listen(t, "unix", life.Socket) })
	check.Mentions(t, errorText(r.useOf(life).Err), "out of sight")
	client := dial(t, "unix", life.Socket)
	accept(t, listener)
	check.Same(t, "the use with a client that is seen", r.useOf(life), Use{Connected: true})
	check.Same(t, "the count", r.useOf(life).Known(), nil)
	check.NoError(t, client.Close())
	check.Mentions(t, errorText(r.LastLook(life).Err), "out of sight")
}

func TestClientsOfAPortInTheChildsOwnNetworkAreSeen(t *testing.T) {
	ip, err := exec.LookPath("ip")
	if err != nil {
		t.Skip(err)
	}
	r := newRig(t)
	const address = "192.0.2.1:8080"
	life := record.Life{Ready: spec.Ready{Kind: spec.ReadyTCP, Target: address}}
	var client net.Conn
	inNewNetwork(t, func() {
		check.NoError(t, exec.Command(ip, "address", "add", "192.0.2.1/32", "dev", "lo").Run())
		check.NoError(t, exec.Command(ip, "link", "set", "lo", "up").Run())
		life.Tree = holding(t, listen(t, "tcp", ":8080"))
		client = dial(t, "tcp", address)
	})
	check.Same(t, "the use", r.useOf(life), counted(1))
	check.NoError(t, client.Close())
	eventually(t, "it was unused", func() bool { return r.useOf(life) == Use{} })
	life.Ready.Target = "127.0.0.1:8080"
	unlisted := socketTable{tcp: func() (tcpSockets, error) { return tcpSockets{}, nil }, members: r.Members}
	check.Mentions(t, errorText(unlisted.portUse(life).Err), "no listener")
}

func TestConnectionsAreCounted(t *testing.T) {
	for _, ownNetwork := range []bool{false, true} {
		t.Run("own network "+strconv.FormatBool(ownNetwork), func(t *testing.T) {
			withAndWithoutNetlink(t, func(t *testing.T) {
				r := newRig(t)
				life := socketLife(r)
				var listener net.Listener
				if ownNetwork {
					life, listener = sandboxed(t, r, "sock")
				} else {
					listener = listen(t, "unix", life.Socket)
				}
				port := listen(t, "tcp", "127.0.0.1:0")
				life.Port = portOf(port)
				for range 3 {
					dial(t, "unix", life.Socket)
					accept(t, listener)
					dial(t, "tcp", port.Addr().String())
					accept(t, port)
				}
				dial(t, "unix", life.Socket)
				check.Same(t, "the use", r.useOf(life), counted(7))
			})
		})
	}
}
