package notice

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/holdfast/holdfast/internal/gateway/wake"
	"github.com/holdfast/holdfast/internal/sys/unixsock"
)

// Pool is a gateway's connections to processes.
type Pool interface {
	// Drain returns once there are none to the life, or its time is up.
	Drain(Drain)
	Shed(service string)
	// Idle is true if there is none, and no request is about to make one.
	Idle() bool
}

// Line is a gateway's connection to the daemon. It is opened when it is first
// needed, and again whenever it is lost, since the next daemon waits for it.
type Line struct {
	ctx    context.Context
	socket string
	pool   Pool

	mu   sync.Mutex
	conn net.Conn
	// refused is when a daemon last did without a line, as one of an earlier release does.
	refused time.Time
}

// NewLine returns a Line to the control socket, which lasts until ctx ends.
func NewLine(ctx context.Context, socket string, pool Pool) *Line {
	return &Line{ctx: ctx, socket: socket, pool: pool}
}

// Open returns nil once the daemon will tell of its stops, or has said that it does not.
func (l *Line) Open() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	const askAgain = time.Second
	if l.conn != nil || time.Since(l.refused) < askAgain {
		return nil
	}
	conn, err := unixsock.Dial(l.ctx, l.socket)
	if err != nil {
		return fmt.Errorf("cannot reach the daemon: %w", err)
	}
	from := bufio.NewReader(conn)
	status, err := upgrade(conn, from)
	if status == http.StatusSwitchingProtocols && err == nil {
		l.conn = conn
		go l.follow(conn, newReader(from))
		return nil
	}
	_ = conn.Close()
	switch {
	case err != nil:
		return fmt.Errorf("cannot reach the daemon: %w", err)
	// The second is how an earlier release answers a member of the access group.
	case status == http.StatusNotFound, status == http.StatusForbidden:
		l.refused = time.Now()
		return nil
	}
	return fmt.Errorf("the daemon has answered %s with the status %d", route, status)
}

func upgrade(conn net.Conn, from *bufio.Reader) (status int, _ error) {
	_ = conn.SetDeadline(time.Now().Add(wake.Patience)) // If this fails, so does the write.
	if _, err := io.WriteString(conn, "GET "+route+" HTTP/1.1\r\nHost: holdfast\r\nConnection: Upgrade\r\nUpgrade: "+protocol+"\r\n\r\n"); err != nil {
		return 0, err
	}
	response, err := http.ReadResponse(from, nil)
	if err != nil {
		return 0, err
	}
	defer response.Body.Close()
	return response.StatusCode, conn.SetDeadline(time.Time{})
}

// follow carries out notices until the line ends.
func (l *Line) follow(conn net.Conn, notices reader) {
	defer context.AfterFunc(l.ctx, func() { _ = conn.Close() })()
	for {
		n, err := notices.next()
		if err != nil {
			break
		}
		// To call again would have systemd start the daemon that has just been shut down.
		if n.Leaving && l.hangUpIf(l.pool.Idle) {
			return
		}
		go l.carryOut(n, conn)
	}
	l.hangUpIf(func() bool { return true })
	for backoff := (wake.Backoff{}); backoff.Wait(l.ctx); {
		if l.Open() == nil {
			return
		}
	}
}

// hangUpIf asks under the mutex, so a request that comes later opens another line.
func (l *Line) hangUpIf(should func() bool) (hungUp bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !should() {
		return false
	}
	_ = l.conn.Close()
	l.conn = nil
	return true
}

func (l *Line) carryOut(n notice, conn net.Conn) {
	switch {
	case n.Drain != nil:
		l.pool.Drain(*n.Drain)
	case n.Shed != "":
		l.pool.Shed(n.Shed)
	}
	// The reply is one write, so two cannot mix. If it fails, follow sees that too.
	_ = json.NewEncoder(conn).Encode(notice{Number: n.Number})
}
