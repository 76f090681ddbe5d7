package ipc

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/httpjson"
	"github.com/holdfast/holdfast/internal/base/version"
)

// The limits on members of the access group. None counts the time that an answer takes.
const (
	memberConnections  = 2048
	memberRequestBytes = 16 << 10 // of the header, and again of the body
	memberTransferTime = 10 * time.Second
	memberIdleTime     = time.Minute
)

// gate sorts callers before a byte of theirs is read. It accepts owners, passes
// members to their own server, and refuses the rest.
type gate struct {
	net.Listener
	server *Server
}

func (g gate) Accept() (net.Conn, error) {
	for s := g.server; ; {
		conn, err := g.Listener.Accept()
		if err != nil {
			return nil, err
		}
		switch caller := s.identify(conn); s.routesFor(caller) {
		case s.owners:
			return &admitted{Conn: conn, caller: caller}, nil
		case s.members:
			s.admitMember(conn, caller)
		default:
			s.refusals.add(conn, stranger(caller))
		}
	}
}

func (s *Server) admitMember(conn net.Conn, caller peer) {
	leave, full := s.seats.take(caller.uid, seatCount())
	if full != nil {
		s.refusals.add(conn, full)
		return
	}
	member := &admitted{Conn: conn, caller: caller, writeTime: s.memberHTTP.ReadTimeout, leave: leave}
	// Serve returns once it has taken the connection, which it goes on serving.
	if errors.Is(s.memberHTTP.Serve(&oneConn{conn: member}), http.ErrServerClosed) {
		_ = member.Close()
	}
}

// admitted is the connection of an owner or a member.
type admitted struct {
	net.Conn
	caller peer
	// Only a member has these. An http.Server's WriteTimeout would not do, since it
	// runs while the handler waits.
	writeTime time.Duration
	leave     func()
}

func (c *admitted) Write(data []byte) (int, error) {
	if c.writeTime > 0 {
		_ = c.SetWriteDeadline(time.Now().Add(c.writeTime)) // if this fails, so does the write
	}
	return c.Conn.Write(data)
}

// CloseWrite lets net/http end a refusal while the caller is still sending.
func (c *admitted) CloseWrite() error { return closeWrite(c.Conn) }

func (c *admitted) Close() error {
	if c.leave != nil {
		c.leave()
	}
	return c.Conn.Close()
}

// oneConn is a listener that has one caller.
type oneConn struct {
	conn  net.Conn
	taken bool
}

func (l *oneConn) Accept() (net.Conn, error) {
	if l.taken {
		return nil, net.ErrClosed
	}
	l.taken = true
	return l.conn, nil
}

func (l *oneConn) Close() error   { return nil }
func (l *oneConn) Addr() net.Addr { return l.conn.LocalAddr() }

// seats counts members' connections.
type seats struct {
	mu     sync.Mutex
	taken  int
	byUser map[uint32]int
}

// seatCount leaves at least half of the descriptors to the owners and the children.
func seatCount() int {
	var files unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &files) != nil {
		return memberConnections
	}
	return int(min(memberConnections, files.Cur/2))
}

// take gives one user at most half of the seats, so that it cannot shut out the others.
func (s *seats) take(uid uint32, count int) (leave func(), full *Error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	const advice = "connections to the daemon, which is the limit: close some, or try again"
	switch {
	case s.byUser[uid] >= count/2:
		return nil, &Error{KindRateLimited, fmt.Sprintf("uid %d has %d %s", uid, s.byUser[uid], advice)}
	case s.taken >= count:
		return nil, &Error{KindRateLimited, fmt.Sprintf("the access group has %d %s", s.taken, advice)}
	case s.byUser == nil:
		s.byUser = map[uint32]int{}
	}
	s.taken++
	s.byUser[uid]++
	return sync.OnceFunc(func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.taken--
		if s.byUser[uid]--; s.byUser[uid] == 0 {
			delete(s.byUser, uid)
		}
	}), nil
}

// refusals holds the newest connections that are being refused. Each has a few
// seconds to hear why, or until it is pushed out.
type refusals struct {
	mu   sync.Mutex
	ring [64]net.Conn
	next int
}

func (r *refusals) add(conn net.Conn, why *Error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if oldest := r.ring[r.next]; oldest != nil {
		_ = oldest.Close()
	}
	r.ring[r.next], r.next = conn, (r.next+1)%len(r.ring)
	go refuse(conn, why)
}

// refuse waits for the first byte, since a client distrusts an answer that comes
// before its request, and drops the rest, since one whose write fails may not read.
func refuse(conn net.Conn, why *Error) {
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(5 * time.Second))
	if _, err := conn.Read(make([]byte, 1)); err == nil {
		writeRefusal(conn, why)
		_ = closeWrite(conn)
		_, _ = io.CopyN(io.Discard, conn, 2*httpjson.MaxBody)
	}
}

func writeRefusal(conn net.Conn, why *Error) {
	var body bytes.Buffer
	_ = httpjson.Encode(&body, errorBody{why})
	_ = (&http.Response{
		StatusCode: why.Kind.httpStatus(), ProtoMajor: 1, ProtoMinor: 1, Close: true,
		Header:        http.Header{"Content-Type": {"application/json"}, versionHeader: {version.String()}},
		ContentLength: int64(body.Len()), Body: io.NopCloser(&body),
	}).Write(conn) // a caller that has hung up is no error
}

func closeWrite(conn net.Conn) error {
	if unixConn, ok := conn.(*net.UnixConn); ok {
		return unixConn.CloseWrite()
	}
	return nil
}
