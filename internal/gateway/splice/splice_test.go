package splice

import (
	"errors"
	"io"
	"net"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/sys/hangup"
)

// pair returns the two ends of a connection: the splice's, and the test's.
func pair(t *testing.T) (near, far net.Conn) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check.NoError(t, err)
	defer listener.Close()
	far, err = net.Dial("tcp", listener.Addr().String())
	check.NoError(t, err)
	t.Cleanup(func() { _ = far.Close() })
	check.NoError(t, far.SetDeadline(time.Now().Add(time.Minute))) // This only keeps a broken test from hanging.
	near, err = listener.Accept()
	check.NoError(t, err)
	return near, far
}

// gated is a reader that waits for its gate to be closed.
type gated struct {
	io.Reader
	gate chan struct{}
}

func (g gated) Read(data []byte) (int, error) {
	<-g.gate
	return g.Reader.Read(data)
}

func TestAResetThatAWriteHasMetIsPassedOn(t *testing.T) {
	nearClient, client := pair(t)
	nearProgram, program := pair(t)
	gate := make(chan struct{})
	go Join(t.Context(), nearClient, ReadThrough(nearProgram, gated{nearProgram, gate}), Opaque)
	Close(program, true)
	testkit.Eventually(t, "the reset has come", func() bool { return hangup.Broken(nearProgram) })
	_, err := io.WriteString(client, "more")
	check.NoError(t, err)
	testkit.Eventually(t, "a write has met it", func() bool { return !hangup.Broken(nearProgram) })
	close(gate)
	_, err = io.ReadAll(client)
	check.Same(t, "the client's being reset", errors.Is(err, unix.ECONNRESET), true)
}

func TestAWebSocketsLastWordsOutlastItsProgramsReset(t *testing.T) {
	nearClient, client := pair(t)
	nearProgram, program := pair(t)
	go Join(t.Context(), nearClient, nearProgram, WebSocket)
	_, err := io.WriteString(program, "bye")
	check.NoError(t, err)
	Close(program, true)
	_, err = client.Write(make([]byte, 16<<20)) // This is more than the kernel holds.
	check.NoError(t, err)
	heard, err := io.ReadAll(client)
	check.NoError(t, err)
	check.Same(t, "what the client hears", string(heard), "bye")
}
