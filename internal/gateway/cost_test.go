package gateway

import (
	"bytes"
	"io"
	"net"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/ipc"
)

// answerAll is a process that allocates nothing for a request that comes in one piece.
func answerAll(listener net.Listener) {
	answer := []byte("HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\nContent-Length: 2\r\n\r\nok")
	for {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		go func() {
			defer conn.Close()
			for request := make([]byte, 4096); ; {
				if _, err := conn.Read(request); err != nil {
					return
				}
				_, _ = conn.Write(answer)
			}
		}()
	}
}

func allocationsOfARequest(t *testing.T, address net.Addr) float64 {
	conn, err := net.Dial("tcp", address.String())
	check.NoError(t, err)
	defer conn.Close()
	request, answer := []byte("GET / HTTP/1.1\r\nHost: app\r\nUser-Agent: test\r\nAccept: */*\r\n\r\n"), make([]byte, 4096)
	return testing.AllocsPerRun(1000, func() {
		_, err := conn.Write(request)
		check.NoError(t, err)
		for n := 0; !bytes.HasSuffix(answer[:n], []byte("\nok")); {
			n, err = io.ReadAtLeast(conn, answer, 1)
			check.NoError(t, err)
		}
	})
}

func TestAWarmRequestAllocatesLessThanInABareReverseProxy(t *testing.T) {
	process, err := net.Listen("tcp", "127.0.0.1:0")
	check.NoError(t, err)
	defer process.Close()
	go answerAll(process)
	bare := httptest.NewServer(httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: process.Addr().String()}))
	defer bare.Close()
	g := newGateway(t, plainRoute, always(ipc.Result{ID: "app", Outcome: ipc.OutcomeReady, Managed: true, Address: process.Addr().String()}))
	go func() { _ = g.server.Serve(g.listener) }()

	ours, theirs := allocationsOfARequest(t, g.listener.Addr()), allocationsOfARequest(t, bare.Listener.Addr())
	t.Logf("%v allocations, and %v in a bare proxy", ours, theirs)
	check.Same(t, "ours being fewer", ours < theirs, true)
}
