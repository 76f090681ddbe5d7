package host

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/sockdiag"
)

// A container's runtime may hold the port with a listener that NAT lets nobody reach.
func TestAClientOfAPortBehindNATIsSeen(t *testing.T) {
	at := netip.MustParseAddrPort
	for state, count := range map[sockdiag.States]int{sockdiag.Established: 1, sockdiag.PeerClosed: 0} {
		table := socketTable{tcp: func() (tcpSockets, error) {
			return indexTCP([]sockdiag.TCPSocket{
				{State: sockdiag.Listening, Local: at("127.0.0.1:20000"), Inode: 1},
				{State: state, Local: at("127.0.0.1:40000"), Remote: at("127.0.0.1:20000"), Inode: 2},
			}), nil
		}}
		check.Same(t, "the port's use", table.portUse(record.Life{Port: 20000}), counted(count))
		check.Same(t, "another port's use", table.portUse(record.Life{Port: 20001}), Use{})
	}
}

func socketLife(r *rig) record.Life {
	return record.Life{Socket: filepath.Join(string(r.dir), "sock"), Ready: spec.Ready{Kind: spec.ReadySocket}}
}

func (r *rig) useOf(life record.Life) Use { return r.Connections([]record.Life{life})[0] }

func uncounted(use Use) Use { return Use{Connected: use.Connected, Err: use.Err} }

// followClients takes a listener through each kind of client.
func followClients(t *testing.T, r *rig, life record.Life, listener net.Listener, address string) {
	becomes := func(when string, want Use) {
		t.Helper()
		eventually(t, "the use was right "+when, func() bool { return uncounted(r.useOf(life)) == want })
		check.Same(t, "the last look "+when, uncounted(r.LastLook(life)), want)
	}
	becomes("with no client", Use{})
	client := dial(t, listener.Addr().Network(), address)
	becomes("with a queued client", Use{Connected: true})
	accept(t, listener)
	becomes("with an accepted client", Use{Connected: true})
	check.NoError(t, client.(interface{ CloseWrite() error }).CloseWrite())
	becomes("with a client that has finished sending", Use{Connected: true})
	check.NoError(t, client.Close())
	becomes("once the client has gone", Use{})
	check.NoError(t, dial(t, listener.Addr().Network(), address).Close())
	becomes("once a queued client has gone", Use{})
}

func TestClientsOfASocketAreSeen(t *testing.T) {
	withAndWithoutNetlink(t, func(t *testing.T) {
		r := newRig(t)
		life := socketLife(r)
		listener := listen(t, "unix", life.Socket)
		life.Tree = holding(t, listener)
		followClients(t, r, life, listener, life.Socket)
	})
}

func TestClientsOfASocketThatWasBoundUnderAnotherNameAreSeen(t *testing.T) {
	withAndWithoutNetlink(t, func(t *testing.T) {
		r := newRig(t)
		life := socketLife(r)
		listener := listen(t, "unix", life.Socket+".new")
		check.NoError(t, os.Rename(life.Socket+".new", life.Socket))
		life.Tree = holding(t, listener)
		followClients(t, r, life, listener, life.Socket)
	})
}

func TestClientsOfAPortAreSeen(t *testing.T) {
	withAndWithoutNetlink(t, func(t *testing.T) {
		r := newRig(t)
		listener := listen(t, "tcp", "127.0.0.1:0")
		followClients(t, r, portLife(t, r, portOf(listener), listener), listener, listener.Addr().String())
	})
}

func TestAListenerThatProcCannotPlaceIsNotIdle(t *testing.T) {
	refuse(t, unix.SYS_SOCKET, 0, unix.AF_NETLINK, unix.EAFNOSUPPORT)
	r := newRig(t)
	life := socketLife(r)
	listen(t, "unix", life.Socket+".new")
	check.NoError(t, os.Rename(life.Socket+".new", life.Socket))
	life.Tree = holding(t)
	check.Mentions(t, errorText(r.useOf(life).Err), "sock_diag is not available")
}

func TestADumpThatFailsIsNotIdle(t *testing.T) {
	failure := errors.New("denied")
	table := socketTable{
		unix: func() (unixSockets, error) { return unixSockets{}, failure },
		tcp:  func() (tcpSockets, error) { return tcpSockets{}, failure },
	}
	check.Same(t, "a socket's use", table.use(socketLife(newRig(t))).Use, Use{Err: failure})
	check.Same(t, "a port's use", table.use(record.Life{Port: 20000}).Use, Use{Err: failure})
}

func TestAClientInAnotherNetworkIsSeenThoughTheChildHidesItsDescriptors(t *testing.T) {
	needRoot(t)
	r := newRig(t)
	life := socketLife(r)
	listener := listen(t, "unix", life.Socket)
	life.Tree = hiding(t, listener)
	connected := make(chan error)
	go func() {
		runtime.LockOSThread() // so that the thread, which leaves our network, ends with this goroutine
		if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
			connected <- err
			return
		}
		defer close(connected)
		dial(t, "unix", life.Socket)
		holding(t) // a namespace shows in /proc only through a process
	}()
	if err := <-connected; err != nil {
		t.Skipf("cannot make a network namespace: %v", err)
	}
	accept(t, listener)
	dropCapabilities(t, unix.CAP_SYS_PTRACE)
	check.Same(t, "the last look", r.LastLook(life), Use{Connected: true})
}
