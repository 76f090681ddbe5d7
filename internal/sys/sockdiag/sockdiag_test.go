package sockdiag

import (
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
)

func TestProcListsTheSameTCPSocketsAsSockDiag(t *testing.T) {
	if err := Available(); err != nil {
		t.Skip(err)
	}
	for _, address := range []string{"127.0.0.1:0", "[::1]:0"} {
		listener, err := net.Listen("tcp", address)
		if err != nil {
			t.Log(err) // the kernel may have no IPv6
			continue
		}
		defer listener.Close()
		client, err := net.Dial("tcp", listener.Addr().String())
		check.NoError(t, err)
		defer client.Close()
		server, err := listener.Accept()
		check.NoError(t, err)
		defer server.Close()

		at := netip.MustParseAddrPort(listener.Addr().String())
		ours := func(sockets []TCPSocket, err error) []TCPSocket {
			check.NoError(t, err)
			return distinct(slices.DeleteFunc(sockets, func(socket TCPSocket) bool { return socket.Local != at && socket.Remote != at }))
		}
		want := ours(tcpFromNetlink(Listening | Established))
		got := ours(tcpFromProc(ownTables, Listening|Established))
		check.Same(t, "the number of sockets at "+address, len(got), 3)
		for _, socket := range want {
			check.Same(t, "whether /proc has the socket at "+socket.Local.String(), slices.Contains(got, socket), true)
		}
		check.Same(t, "the number of listeners", len(ours(tcpFromProc(ownTables, Listening))), 1)
	}
}

func TestProcKeepsAUnixNameAsItWasBound(t *testing.T) {
	name := filepath.Join(t.TempDir(), " a  b\nc ")
	listener, err := net.Listen("unix", name)
	check.NoError(t, err)
	defer listener.Close()
	sockets, err := unixFromProc(ownTables)
	check.NoError(t, err)
	check.Same(t, "whether it is listed", slices.ContainsFunc(sockets, func(socket UnixSocket) bool { return socket.Name == name && socket.Listening }), true)
}

func TestATableThatSaysNothingIsAnError(t *testing.T) {
	for name, text := range map[string]string{"masked": "", "garbled": "sl inode\nnot a row\n"} {
		dir := t.TempDir() + "/"
		for _, table := range []string{"tcp", "unix"} {
			check.NoError(t, os.WriteFile(dir+table, []byte(text), 0o600))
		}
		_, tcpErr := tcpFromProc(dir, Listening)
		_, unixErr := unixFromProc(dir)
		if tcpErr == nil || unixErr == nil {
			t.Errorf("%s tables gave the errors %v and %v", name, tcpErr, unixErr)
		}
	}
}

func TestCountsOfReferencesThatCannotBeCheckedLeaveAConnectionInUse(t *testing.T) {
	dir := t.TempDir() + "/"
	check.NoError(t, os.WriteFile(dir+"unix", []byte("Num Inode Path\n0: 00000002 00000000 00000000 0001 03     1 /run/a\n"), 0o600))
	sockets, err := unixFromProc(dir)
	check.NoError(t, err)
	check.Same(t, "the socket", sockets[0], UnixSocket{Inode: 1, Name: "/run/a", Clients: 1})
}
