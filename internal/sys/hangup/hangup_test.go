package hangup

import (
	"io"
	"net"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

// halfClosed returns the two ends of a connection whose server has finished writing.
func halfClosed(t *testing.T) (ours, server *net.TCPConn) {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	check.NoError(t, err)
	defer listener.Close()
	ours, err = net.DialTCP("tcp", nil, listener.Addr().(*net.TCPAddr))
	check.NoError(t, err)
	t.Cleanup(func() { _ = ours.Close() })
	server, err = listener.AcceptTCP()
	check.NoError(t, err)
	t.Cleanup(func() { _ = server.Close() })
	check.NoError(t, server.CloseWrite())
	_, err = io.ReadAll(ours)
	check.NoError(t, err)
	return ours, server
}

func TestAServerThatHasOnlyFinishedIsThereUntilItCloses(t *testing.T) {
	for _, linger := range []int{-1, 0} {
		ours, server := halfClosed(t)
		check.Same(t, "its having gone", ByServer(ours), false)
		check.NoError(t, server.SetLinger(linger))
		check.NoError(t, server.Close())
		testkit.Eventually(t, "it has gone", func() bool { return ByServer(ours) })
	}
}

// translated has a peer at an address that no listed socket has, as with a container's published port.
type translated struct{ *net.TCPConn }

func (translated) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: 1} }

func TestAPeerThatIsNotListedHasNotGone(t *testing.T) {
	ours, _ := halfClosed(t)
	check.Same(t, "a server's having gone", ByServer(translated{ours}), false)
	check.Same(t, "a client's having gone", ByClient(translated{ours}), false)
}
