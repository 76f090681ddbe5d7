package gateway

import (
	"bufio"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/gateway/splice"
	"github.com/holdfast/holdfast/ipc"
)

// way is how a client reaches the gateway that has the process. A patient one never says 100 Continue by itself.
type way struct{ hop, secure, patient bool }

// stage has a test play the client and the process, byte by byte, on real sockets.
type stage struct {
	way
	t *testing.T
	// front is the gateway that clients reach, and home the one that has the process.
	front, home *Gateway
	process     *net.TCPListener
	// asleep holds back the daemon's answers while it is locked.
	asleep sync.RWMutex
	log    lockedText
}

type lockedText struct {
	sync.Mutex
	text strings.Builder
}

func (l *lockedText) Write(data []byte) (int, error) {
	l.Lock()
	defer l.Unlock()
	return l.text.Write(data)
}

func (l *lockedText) String() string {
	l.Lock()
	defer l.Unlock()
	return l.text.String()
}

// eachWay runs a test directly, over TLS, and across a fleet's hop.
func eachWay(t *testing.T, block string, test func(*testing.T, *stage)) {
	t.Parallel()
	var all sync.WaitGroup
	for name, w := range map[string]way{"plain": {}, "tls": {secure: true}, "hop": {hop: true}} {
		w.patient = true
		all.Go(func() { t.Run(name, func(t *testing.T) { test(t, newStage(t, w, block)) }) })
	}
	all.Wait()
}

func newStage(t *testing.T, w way, block string) *stage {
	process, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	check.NoError(t, err)
	t.Cleanup(func() { _ = process.Close() })
	s := &stage{way: w, t: t, process: process}
	s.home = s.serve(block, w.secure, func(context.Context, ipc.EnsureRequest) (ipc.Result, error) {
		s.asleep.RLock()
		defer s.asleep.RUnlock()
		return ipc.Result{ID: "app", Outcome: ipc.OutcomeReady, Managed: true, Address: process.Addr().String()}, nil
	})
	s.front = s.home
	if w.hop {
		s.front = s.serve(block, false, always(ipc.Result{Outcome: ipc.OutcomeOccupied, Reason: "elsewhere", Gateway: "http://" + s.home.listener.Addr().String()}))
	}
	return s
}

func (s *stage) serve(block string, secure bool, ensure ensurer) *Gateway {
	g := newGateway(s.t, block, ensure)
	g.proxy.log = log.New(&s.log, "", 0)
	if s.patient {
		g.proxy.continueTime = time.Hour
	}
	if secure {
		lender := httptest.NewTLSServer(nil)
		lender.Close()
		g.server.TLSConfig = &tls.Config{Certificates: lender.TLS.Certificates}
		go func() { _ = g.server.ServeTLS(g.listener, "", "") }()
	} else {
		go func() { _ = g.server.Serve(g.listener) }()
	}
	return g
}

// sleep makes the process slow to wake, until the function that it returns is called.
func (s *stage) sleep() (wake func()) {
	s.asleep.Lock()
	wake = sync.OnceFunc(s.asleep.Unlock)
	s.t.Cleanup(wake)
	return wake
}

func (s *stage) awaitWaiting(count int) {
	s.t.Helper()
	testkit.Eventually(s.t, fmt.Sprint(count, " requests wait"), func() bool {
		pool := s.home.proxy.pool
		pool.mu.Lock()
		defer pool.mu.Unlock()
		return pool.waiting == count
	})
}

// awaitRest waits until no request is open, and no connection to the process.
func (s *stage) awaitRest() {
	s.t.Helper()
	testkit.Eventually(s.t, "the gateway is at rest", func() bool {
		pool := s.home.proxy.pool
		pool.mu.Lock()
		defer pool.mu.Unlock()
		return len(pool.backends) == 0 && s.home.proxy.open.Load() == 0 && s.front.proxy.open.Load() == 0
	})
}

// actor is the client's end of a connection, or the process's.
type actor struct {
	net.Conn
	t   *testing.T
	tcp *net.TCPConn
	in  *bufio.Reader
}

func (s *stage) actor(tcp *net.TCPConn, conn net.Conn) *actor {
	check.NoError(s.t, tcp.SetDeadline(time.Now().Add(time.Minute)))
	s.t.Cleanup(func() { _ = tcp.Close() })
	return &actor{conn, s.t, tcp, bufio.NewReader(conn)}
}

// call connects a client, which says text.
func (s *stage) call(text string) *actor {
	s.t.Helper()
	tcp, err := net.DialTCP("tcp", nil, s.front.listener.Addr().(*net.TCPAddr))
	check.NoError(s.t, err)
	var conn net.Conn = tcp
	if s.secure {
		conn = tls.Client(tcp, &tls.Config{InsecureSkipVerify: true})
	}
	return s.actor(tcp, conn).say(text)
}

// accept is the process taking its next connection.
func (s *stage) accept() *actor {
	s.t.Helper()
	check.NoError(s.t, s.process.SetDeadline(time.Now().Add(time.Minute)))
	tcp, err := s.process.AcceptTCP()
	check.NoError(s.t, err)
	return s.actor(tcp, tcp)
}

// request accepts the next connection on which anything is sent, and reads the head.
func (s *stage) request() (*actor, string) {
	s.t.Helper()
	for {
		process := s.accept()
		if _, err := process.in.Peek(1); err == nil {
			return process, process.head()
		}
	}
}

// say sends text, with CRLF for each newline.
func (a *actor) say(text string) *actor {
	a.t.Helper()
	_, err := io.WriteString(a, strings.ReplaceAll(text, "\n", "\r\n"))
	check.NoError(a.t, err)
	return a
}

// until reads up to and including end, and returns that with a newline for each CRLF.
func (a *actor) until(end string) string {
	a.t.Helper()
	var heard []byte
	for !strings.HasSuffix(string(heard), end) {
		next, err := a.in.ReadByte()
		if err != nil {
			a.t.Fatalf("after %q, waiting for %q: %v", heard, end, err)
		}
		if next != '\r' {
			heard = append(heard, next)
		}
	}
	return string(heard)
}

func (a *actor) head() string {
	a.t.Helper()
	return a.until("\n\n")
}

// status reads a head, and returns its code.
func (a *actor) status() string {
	a.t.Helper()
	head := a.head()
	if !strings.HasPrefix(head, "HTTP/1.") {
		a.t.Fatalf("%q is not the head of an answer", head)
	}
	return strings.Fields(head)[1]
}

func (a *actor) rest() string {
	a.t.Helper()
	rest, err := io.ReadAll(a.in)
	check.NoError(a.t, err)
	return string(rest)
}

func (a *actor) finish() { splice.FinishWriting(a.Conn) }

// flood sends until nothing more is taken, and goes on doing so for a moment.
func (a *actor) flood() {
	for err := error(nil); err == nil; {
		check.NoError(a.t, a.SetWriteDeadline(time.Now().Add(200*time.Millisecond)))
		_, err = a.Write(make([]byte, 64<<10))
	}
}

func (s *stage) http2() *http.Client {
	transport := &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, ForceAttemptHTTP2: true, ExpectContinueTimeout: time.Hour}
	s.t.Cleanup(transport.CloseIdleConnections)
	return &http.Client{Transport: transport}
}

func (s *stage) post(ctx context.Context, body io.Reader) *http.Request {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "https://"+s.front.listener.Addr().String(), body)
	check.NoError(s.t, err)
	request.Host = "app"
	return request
}

func lacks(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if strings.Contains(text, part) {
			t.Errorf("%q is in:\n%s", part, text)
		}
	}
}

const (
	aGet      = "GET / HTTP/1.1\nHost: app\n\n"
	aPost     = "POST / HTTP/1.1\nHost: app\n"
	anAnswer  = "HTTP/1.1 200 OK\nContent-Length: 2\n\nok"
	anUpgrade = "GET / HTTP/1.1\nHost: app\nConnection: Upgrade\nUpgrade: websocket\n"
	aSwitch   = "HTTP/1.1 101 Switching Protocols\nConnection: Upgrade\nUpgrade: websocket\n"
)
