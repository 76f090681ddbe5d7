package host

import (
	"net/netip"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/sys/sockdiag"
)

// A container's runtime may hold the port with a listener that NAT lets nobody reach.
func TestAClientOfAPortBehindNATIsSeen(t *testing.T) {
	at := netip.MustParseAddrPort
	for state, connected := range map[sockdiag.States]bool{sockdiag.Established: true, sockdiag.PeerClosed: false} {
		table := socketTable{tcp: func() (tcpSockets, error) {
			return indexTCP([]sockdiag.TCPSocket{
				{State: sockdiag.Listening, Local: at("127.0.0.1:20000"), Inode: 1},
				{State: state, Local: at("127.0.0.1:40000"), Remote: at("127.0.0.1:20000"), Inode: 2},
			}), nil
		}}
		check.Same(t, "the port's use", table.portUse("127.0.0.1:20000", true), Use{Connected: connected})
		check.Same(t, "another port's use", table.portUse("127.0.0.1:20001", false), Use{})
	}
}
