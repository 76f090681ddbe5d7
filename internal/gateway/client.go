package gateway

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/holdfast/holdfast/internal/gateway/splice"
	"github.com/holdfast/holdfast/internal/sys/hangup"
)

const (
	// Whatever an answer turns out to be, it begins with these bytes: without
	// TLS, and as a record of TLS 1.2 or 1.3.
	plainOpening  = "HTTP/1."
	secureOpening = "\x17\x03\x03"

	// A connection that lingers is closed after lingerSilence without a byte, or after lingerLimit.
	lingerSilence = 2 * time.Second
	lingerLimit   = 30 * time.Second

	// backlog is less than the kernel takes from a client before it has the client wait.
	backlog = 32 << 10
)

// client is a client's connection, below any TLS.
type client struct {
	net.Conn
	leave  func()
	secure bool
	// pastHead is true if the last read did not stop at the end of a head.
	pastHead atomic.Bool
	// lingers is set if the client may still be sending when the connection is closed.
	lingers atomic.Bool
	// expected is the listener's count, which includes this connection until settled is set.
	expected *atomic.Int64
	settled  atomic.Bool

	mu sync.Mutex
	// ahead is how many bytes of the next write have been sent already, as probes.
	ahead   int
	writing bool
	writes  int
}

type clientKey struct{}

// withClient lets a request find the connection on which it came.
func withClient(ctx context.Context, conn net.Conn) context.Context {
	outer, secure := conn.(*tls.Conn)
	if secure {
		conn = outer.NetConn()
	}
	if c, ok := conn.(*client); ok {
		c.secure = secure
	}
	return context.WithValue(ctx, clientKey{}, conn)
}

// clientOf returns the connection of an HTTP/1 request, which has it to itself, or else nil.
func clientOf(r *http.Request) *client {
	if r.ProtoMajor != 1 {
		return nil
	}
	return carrierOf(r)
}

// carrierOf returns the connection of a request of any version, or nil if it came on none.
func carrierOf(r *http.Request) *client {
	c, _ := r.Context().Value(clientKey{}).(*client)
	return c
}

// settle says that a gateway that is stopping need not wait for the connection's next request.
func (c *client) settle() {
	if c.expected != nil && !c.settled.Load() && !c.settled.Swap(true) {
		c.expected.Add(-1)
	}
}

func (c *client) NetConn() net.Conn { return c.Conn }

func (c *client) Read(data []byte) (int, error) {
	n, err := c.Conn.Read(data)
	if n > 0 && !c.secure {
		c.pastHead.Store(!mayEndHead(data[:n]))
	}
	return n, err
}

// mayEndHead is false only of bytes that cannot be the last of a message's head.
func mayEndHead(data []byte) bool {
	return len(data) < 3 || bytes.HasSuffix(data, []byte("\n\r\n")) || bytes.HasSuffix(data, []byte("\n\n"))
}

func (c *client) opening() string {
	if c.secure {
		return secureOpening
	}
	return plainOpening
}

func (c *client) Write(data []byte) (int, error) {
	c.mu.Lock()
	sent := c.opening()[:c.ahead]
	c.ahead = 0
	c.writing = true
	c.writes++
	c.mu.Unlock()
	defer func() {
		c.mu.Lock()
		c.writing = false
		c.mu.Unlock()
	}()
	rest, fits := bytes.CutPrefix(data, []byte(sent))
	if !fits {
		return 0, errors.New("only an answer can follow a probe") // and this is an alert of TLS 1.2
	}
	n, err := c.Conn.Write(rest)
	return len(sent) + n, err
}

// written counts the writes that have begun, and reports whether one is under way.
func (c *client) written() (writes int, writing bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.writes, c.writing
}

// probe sends the next byte of the answer's opening, unless fewer than spare
// would be left. A client that has closed its socket replies with a reset, and
// any other just sees its answer begin early. No answer may be under way.
func (c *client) probe(spare int) (sent bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	left := c.opening()[c.ahead:]
	if c.writing || len(left) <= spare {
		return false
	}
	// A failure means a full buffer, or a reset, which the caller's next look finds.
	sent = hangup.Probe(c.Conn, left[0])
	if sent {
		c.ahead++
	}
	return sent
}

// hasSentBody reports whether anything is known to have followed the request's head.
func (c *client) hasSentBody() bool { return c.pastHead.Load() || hangup.Readable(c.Conn) }

// isHeldUp reports whether so much is unread that the client's FIN may be unable to come.
func (c *client) isHeldUp() bool { return hangup.HasUnread(c.Conn, backlog) }

// abort makes Close a reset.
func (c *client) abort() {
	c.lingers.Store(false)
	splice.ResetOnClose(c.Conn)
}

func (c *client) Close() error {
	defer c.leave()
	c.settle()
	if c.lingers.Swap(false) {
		splice.FinishWriting(c.Conn)
		c.discardInput()
	}
	return c.Conn.Close()
}

// discardInput lets the client finish sending. To close before then would reset
// the connection, and could cost the client its answer (RFC 9112, section 9.6).
func (c *client) discardInput() {
	var scrap buffer
	for began := time.Now(); time.Since(began) < lingerLimit; {
		if c.SetReadDeadline(time.Now().Add(lingerSilence)) != nil {
			return
		}
		if _, err := c.Conn.Read(scrap[:]); err != nil {
			return
		}
	}
}

// CloseWrite is also what the http.Server calls before it closes over an unread request.
func (c *client) CloseWrite() error {
	splice.FinishWriting(c.Conn)
	return nil
}
