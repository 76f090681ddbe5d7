package notice

import (
	"errors"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/internal/sys/unixsock"
	"github.com/holdfast/holdfast/ipc"
)

// pool passes on what it is told, and ends a drain once that has been received.
type pool struct {
	told chan string
	busy atomic.Bool
}

func (p *pool) Drain(drain Drain)   { p.told <- drain.ID }
func (p *pool) Shed(service string) { p.told <- service }
func (p *pool) Idle() bool          { return !p.busy.Load() }

// rig is a Line, and a socket at which the present Hub, if any, serves it.
type rig struct {
	*pool
	t    *testing.T
	path string
	hub  atomic.Pointer[Hub]
	line *Line
}

func newRig(t *testing.T) *rig {
	dir := t.TempDir()
	r := &rig{pool: &pool{told: make(chan string)}, t: t, path: filepath.Join(dir, "gateways.json")}
	listener, err := unixsock.Listen(filepath.Join(dir, "sock"))
	check.NoError(t, err)
	server := &http.Server{Handler: ipc.Handler(func(w http.ResponseWriter, request *http.Request) error {
		if hub := r.hub.Load(); hub != nil {
			return hub.Serve(w, request, os.Getpid())
		}
		return &ipc.Error{Kind: ipc.KindNotFound}
	})}
	go func() { _ = server.Serve(listener) }() // It ends with the test.
	t.Cleanup(func() { _ = server.Close() })
	r.line = NewLine(t.Context(), filepath.Join(dir, "sock"), r.pool)
	return r
}

func (r *rig) openHub() *Hub {
	hub := OpenHub(r.path, func(err error) { check.NoError(r.t, err) })
	r.hub.Store(hub)
	return hub
}

func (r *rig) listed() bool {
	_, err := os.Stat(r.path)
	return !errors.Is(err, fs.ErrNotExist)
}

func drain(within time.Duration) Drain { return Drain{ID: "app@a", Within: within} }

func TestANoticeIsCarriedOutEvenIfNobodyWaitsForIt(t *testing.T) {
	r := newRig(t)
	hub := r.openHub()
	defer hub.Close()
	check.NoError(t, r.line.Open())
	check.Same(t, "whether it is done", hub.Drain(t.Context(), drain(0)), false)
	check.Same(t, "what the pool is told", <-r.told, "app@a")
	go hub.Shed(t.Context(), "app")
	check.Same(t, "what the pool is told", <-r.told, "app")
}

func TestOnlyAGatewayWithConnectionsCallsTheNextDaemon(t *testing.T) {
	for _, busy := range []bool{false, true} {
		r := newRig(t)
		r.busy.Store(busy)
		first := r.openHub()
		check.NoError(t, r.line.Open())
		first.Close()
		check.Same(t, "whether it is listed", r.listed(), busy)
		second := r.openHub()
		done := make(chan bool)
		go func() { done <- second.Drain(t.Context(), drain(time.Hour)) }()
		if busy {
			check.Same(t, "what the pool is told", <-r.told, "app@a")
		}
		check.Same(t, "whether it is done", <-done, true)
		second.Close()
	}
}

func TestAnEarlierReleaseDoesWithoutALine(t *testing.T) {
	check.NoError(t, newRig(t).line.Open())
}

func TestWhomANewDaemonWaitsFor(t *testing.T) {
	released, err := os.ReadFile("testdata/v1.json")
	check.NoError(t, err)
	for name, test := range map[string]struct {
		write func(path string) error
		wait  time.Duration
		warns bool
	}{
		"nobody":                  {write: func(string) error { return nil }},
		"one of another boot":     {write: func(path string) error { return os.WriteFile(path, released, 0o600) }},
		"one that it cannot see":  {write: func(path string) error { return roll{path}.write([]proc.Identity{{}}) }, wait: 10 * time.Second},
		"one that there might be": {write: func(path string) error { return os.WriteFile(path, released[:9], 0o600) }, wait: 10 * time.Second, warns: true},
	} {
		synctest.Test(t, func(t *testing.T) {
			path, began := filepath.Join(t.TempDir(), "gateways.json"), time.Now()
			check.NoError(t, test.write(path))
			var warned bool
			hub := OpenHub(path, func(err error) { warned = warned || err != nil })
			check.Same(t, name+": whether it is done", hub.Drain(t.Context(), drain(time.Hour)), true)
			synctest.Wait()
			check.Same(t, name+": the wait", time.Since(began), test.wait)
			check.Same(t, name+": whether it warns", warned, test.warns)
		})
	}
}

func TestAGatewayThatStopsReadingIsHungUpOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hub := OpenHub(filepath.Join(t.TempDir(), "gateways.json"), func(err error) { check.NoError(t, err) })
		ours, theirs := net.Pipe()
		go func() { _, _ = theirs.Read(make([]byte, 1024)) }() // It hears the upgrade, and nothing more.
		go hub.hear(hub.admit(proc.Identity{}, ours))
		check.Same(t, "whether it is done", hub.Drain(t.Context(), drain(time.Second)), false)
		time.Sleep(time.Minute)
		check.Same(t, "whether the next is done", hub.Drain(t.Context(), drain(time.Second)), true)
	})
}

func TestAFrozenGatewayCostsOnlyTheFirstShedItsTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hub := OpenHub(filepath.Join(t.TempDir(), "gateways.json"), func(err error) { check.NoError(t, err) })
		ours, theirs := net.Pipe()
		defer theirs.Close()
		go func() { _, _ = io.Copy(io.Discard, theirs) }() // It never replies.
		go hub.hear(hub.admit(proc.Identity{}, ours))
		began := time.Now()
		for range 10 {
			hub.Shed(t.Context(), "app")
		}
		check.Same(t, "the wait", time.Since(began), replyTime)
	})
}
