package ipc

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
)

const webGroup = 7

// slowBackend has every ensure wait until open is closed.
type slowBackend struct {
	Backend
	arrived, open chan struct{}
}

func (slowBackend) Group() (uint32, bool) { return webGroup, true }
func (slowBackend) Declared(string) bool  { return true }

func (slowBackend) Status(...string) ([]Entry, error) {
	return make([]Entry, 5000), nil // more than a socket's buffer holds
}

func (b slowBackend) Ensure(ctx context.Context, request EnsureRequest) (Result, error) {
	b.arrived <- struct{}{}
	select {
	case <-b.open:
		return Result{ID: request.ID, Outcome: OutcomeReady}, nil
	case <-ctx.Done():
		return Result{}, ctx.Err()
	}
}

type fixture struct {
	slowBackend
	server *Server
	socket string
	client *Client
}

// serveAs takes every caller for a user in groups, and gives it so long to send, read and idle.
func serveAs(t *testing.T, patience time.Duration, groups ...uint32) fixture {
	t.Parallel()
	f := fixture{slowBackend: slowBackend{arrived: make(chan struct{}, 1000), open: make(chan struct{})}}
	f.server = NewServer(ServerConfig{Backend: f.slowBackend, Access: f.slowBackend})
	f.server.identify = func(net.Conn) peer { return peer{uid: 1000, groups: groups} }
	f.server.memberHTTP.ReadTimeout, f.server.memberHTTP.IdleTimeout = patience, patience
	dir, err := os.MkdirTemp("", "ipc-") // the name of t.TempDir is too long for a socket
	check.NoError(t, err)
	f.socket = filepath.Join(dir, "s")
	listener, err := net.Listen("unix", f.socket)
	check.NoError(t, err)
	go func() { _ = f.server.Serve(listener) }()
	f.client = NewClient(f.socket)
	t.Cleanup(func() {
		f.client.Close()
		f.server.Shutdown(t.Context())
		_ = os.RemoveAll(dir)
	})
	return f
}

func (f fixture) send(t *testing.T, text string) net.Conn {
	conn, err := net.Dial("unix", f.socket)
	check.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	check.NoError(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	_, err = io.WriteString(conn, text)
	check.NoError(t, err)
	return conn
}

func (f fixture) awaitSeatsTaken(t *testing.T, want int) {
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(time.Millisecond) {
		f.server.seats.mu.Lock()
		taken := f.server.seats.taken
		f.server.seats.mu.Unlock()
		if taken == want || time.Now().After(deadline) {
			check.Same(t, "the number of seats taken", taken, want)
			return
		}
	}
}

func wantKind(t *testing.T, err error, kind Kind) {
	t.Helper()
	if refusal, ok := errors.AsType[*Error](err); !ok || refusal.Kind != kind {
		t.Fatalf("got %v, want an error of the kind %s", err, kind)
	}
}

func TestAStrangerIsRefusedBeforeItsHeaderEnds(t *testing.T) {
	f := serveAs(t, time.Minute)
	reply, err := io.ReadAll(f.send(t, "GET /v1/sta"))
	check.NoError(t, err)
	check.Mentions(t, string(reply), "HTTP/1.1 403 ", versionHeader, `"kind":"denied"`, "uid 1000")

	_, err = f.client.Ensure(t.Context(), EnsureRequest{ID: "a", Spec: Spec{Environ: make([]byte, 2<<20)}})
	wantKind(t, err, KindDenied)
}

func TestSilentStrangersMakeRoomForTheNext(t *testing.T) {
	f := serveAs(t, time.Minute)
	first := f.send(t, "")
	for range len(f.server.refusals.ring) {
		f.send(t, "")
	}
	_, err := f.client.Status(t.Context())
	wantKind(t, err, KindDenied)
	if _, err := first.Write([]byte("G")); err == nil {
		t.Error("the oldest stranger is still connected")
	}
}

func TestAMemberThatStallsLosesItsConnection(t *testing.T) {
	for name, text := range map[string]string{
		"silent":      "",
		"in a header": "GET /v1/status HTTP/1.1\r\nHost: h",
		"in a body":   "POST /v1/ensure HTTP/1.1\r\nHost: h\r\nContent-Length: 9\r\n\r\n{",
		"idle":        "GET /none HTTP/1.1\r\nHost: h\r\n\r\n",
		"not reading": "GET /v1/status HTTP/1.1\r\nHost: h\r\n\r\n",
	} {
		t.Run(name, func(t *testing.T) {
			f := serveAs(t, 500*time.Millisecond, webGroup)
			f.send(t, text)
			_, _ = io.ReadAll(f.send(t, "GET /none HTTP/1.0\r\n\r\n")) // so the first has been accepted
			f.awaitSeatsTaken(t, 0)
		})
	}
}

func TestASlowEnsureOutlastsTheTimeLimits(t *testing.T) {
	f := serveAs(t, time.Second, webGroup)
	ensure := f.send(t, "POST /v1/ensure HTTP/1.0\r\nContent-Length: 10\r\n\r\n"+`{"id":"a"}`)
	<-f.arrived
	_, err := io.ReadAll(f.send(t, "")) // ends when the limit has passed
	check.NoError(t, err)
	close(f.open)
	reply, err := io.ReadAll(ensure)
	check.NoError(t, err)
	check.Mentions(t, string(reply), `"outcome":"ready"`)
}

func TestAMemberMayHoldHundredsOfEnsuresUpToItsShare(t *testing.T) {
	f := serveAs(t, time.Minute, webGroup)
	crowd := min(400, seatCount()/2)
	var callers sync.WaitGroup
	for range crowd {
		callers.Go(func() {
			if _, err := f.client.Ensure(t.Context(), EnsureRequest{ID: "a"}); err != nil {
				t.Error(err)
			}
		})
		<-f.arrived
	}
	for range seatCount()/2 - crowd {
		if _, full := f.server.seats.take(1000, seatCount()); full != nil {
			t.Error(full)
		}
	}
	_, err := f.client.Status(t.Context())
	close(f.open)
	callers.Wait()
	wantKind(t, err, KindRateLimited)
}

func TestSeatsAreSharedAndGivenBackOnce(t *testing.T) {
	var s seats
	var leaves []func()
	for i, uid := range []uint32{1, 1, 1, 2, 2, 3} {
		leave, full := s.take(uid, 4)
		check.Same(t, "being refused", full != nil, i == 2 || i == 5)
		leaves = append(leaves, leave)
	}
	leaves[0]()
	leaves[0]()
	check.Same(t, "the number of seats taken", s.taken, 3)
}

func TestAMembersRequestIsSmall(t *testing.T) {
	f := serveAs(t, time.Minute, webGroup)
	_, err := f.client.Status(t.Context(), slices.Repeat([]string{strings.Repeat("x", 100)}, 100)...)
	check.NoError(t, err)
	_, err = f.client.Status(t.Context(), slices.Repeat([]string{strings.Repeat("x", 100)}, 300)...)
	wantKind(t, err, KindTooLarge)
	_, err = f.client.Open(t.Context(), http.MethodPost, "/v1/ensure", strings.NewReader(`{"id":"a"}`+strings.Repeat(" ", memberRequestBytes)), nil)
	wantKind(t, err, KindDenied)
}

func TestAMemberMaySayThatItCanGoToAnotherHost(t *testing.T) {
	f := serveAs(t, time.Minute, webGroup)
	close(f.open)
	_, err := f.client.Ensure(t.Context(), EnsureRequest{ID: "a", Existing: true, Anywhere: true})
	check.NoError(t, err)
	_, err = f.client.Ensure(t.Context(), EnsureRequest{ID: "a", Ephemeral: true, Anywhere: true})
	wantKind(t, err, KindDenied)
}
