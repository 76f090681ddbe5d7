package gateway

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/gateway/wake"
)

// statusClientLeft is nginx's status for a request whose client did not wait for any.
const statusClientLeft = 499

// record is what became of one request, or of one connection to a tcp block.
type record struct {
	began time.Time
	// protocol is "http" or "tcp". Only the first has a method, a path and a status.
	protocol             string
	client, forwardedFor string
	host, method, path   string
	route                routeLabel
	id                   string
	status               int
	reason               wake.Reason
	received, sent       int64
	waking               time.Duration
}

// observer gives records to the access log and the metrics.
type observer struct {
	proxy *proxy
	// ctx ends when what is open is to be cut.
	ctx     context.Context
	log     accessLog
	metrics metrics
	// wanted is false while both are off.
	wanted atomic.Bool
	// open counts what has yet to give its record.
	open atomic.Int64
}

func (o *observer) note(r *record) {
	if !o.wanted.Load() {
		return
	}
	took := time.Since(r.began)
	o.metrics.count(r, took)
	o.log.write(r, took)
}

// close gives what has just been cut a moment to note it, and then closes the log.
func (o *observer) close() {
	for limit := time.Now().Add(flushTime); o.open.Load() > 0 && time.Now().Before(limit); {
		time.Sleep(time.Millisecond)
	}
	o.log.use(nil)
}

// serve is the proxy's ServeHTTP, with a record of the request if one is wanted.
func (o *observer) serve(w http.ResponseWriter, r *http.Request) {
	if !o.wanted.Load() {
		o.proxy.ServeHTTP(w, r)
		return
	}
	o.open.Add(1)
	defer o.open.Add(-1)
	seen := record{began: time.Now(), protocol: "http", client: r.RemoteAddr, host: r.Host, method: r.Method}
	s := o.proxy.settings.Load()
	if s.trusts(r.RemoteAddr) {
		seen.forwardedFor = strings.Join(r.Header["X-Forwarded-For"], ", ")
	}
	var v visit
	meter := &meter{ResponseWriter: w, ctx: o.ctx}
	r = r.WithContext(withVisit(r.Context(), &v))
	if r.Body != nil && r.Body != http.NoBody {
		r.Body = &meteredBody{r.Body, meter}
	}
	// This is deferred because the proxy panics to cut an answer short.
	defer func() {
		if m, _ := find(s.routes, r); m.route != nil { // The visit has any error.
			seen.route = m.route.label()
		}
		seen.path = r.URL.EscapedPath()
		seen.id = v.id
		seen.waking = v.waking
		seen.status, seen.reason = meter.status, v.reason
		seen.received = meter.received.Load()
		switch {
		case meter.status == 0, v.reason != "" && hasLeft(r):
			seen.status, seen.reason = statusClientLeft, clientLeft
		case r.Method != http.MethodHead: // The server discards what is written for one.
			seen.sent = meter.sent.Load()
		}
		o.note(&seen)
	}()
	o.proxy.ServeHTTP(meter, r)
}

// hasLeft goes by the socket for HTTP/1, whose context also ends for a client that has only finished sending.
func hasLeft(r *http.Request) bool {
	if c, ok := r.Context().Value(clientKey{}).(*client); ok && r.ProtoMajor == 1 {
		return eventsOf(c.Conn)&(unix.POLLERR|unix.POLLHUP) != 0
	}
	return r.Context().Err() != nil
}

// meter notes a request's final status, and the bytes of the two bodies or of an upgraded connection.
type meter struct {
	http.ResponseWriter
	// ctx cuts an upgraded connection, which would otherwise end with the gateway and leave no record.
	ctx            context.Context
	status         int
	received, sent atomic.Int64
}

func (m *meter) Unwrap() http.ResponseWriter { return m.ResponseWriter }

func (m *meter) WriteHeader(status int) {
	if status >= http.StatusOK && m.status == 0 {
		m.status = status
	}
	m.ResponseWriter.WriteHeader(status)
}

func (m *meter) Write(data []byte) (int, error) {
	if m.status == 0 {
		m.status = http.StatusOK
	}
	n, err := m.ResponseWriter.Write(data)
	m.sent.Add(int64(n))
	return n, err
}

func (m *meter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, stream, err := http.NewResponseController(m.ResponseWriter).Hijack()
	if err != nil {
		return nil, nil, err
	}
	m.status = http.StatusSwitchingProtocols
	m.received.Add(int64(stream.Reader.Buffered()))
	stopCutting := context.AfterFunc(m.ctx, func() { _ = socketOf(conn).Close() })
	return &meteredConn{conn, m, stopCutting}, stream, nil
}

type meteredBody struct {
	io.ReadCloser
	meter *meter
}

func (b *meteredBody) Read(data []byte) (int, error) {
	n, err := b.ReadCloser.Read(data)
	b.meter.received.Add(int64(n))
	return n, err
}

type meteredConn struct {
	net.Conn
	meter       *meter
	stopCutting func() bool
}

func (c *meteredConn) Read(data []byte) (int, error) {
	n, err := c.Conn.Read(data)
	c.meter.received.Add(int64(n))
	return n, err
}

func (c *meteredConn) Write(data []byte) (int, error) {
	n, err := c.Conn.Write(data)
	c.meter.sent.Add(int64(n))
	return n, err
}

func (c *meteredConn) CloseWrite() error { return closeWrite(c.Conn) }

func (c *meteredConn) Close() error {
	c.stopCutting()
	return c.Conn.Close()
}
