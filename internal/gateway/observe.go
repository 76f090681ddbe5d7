package gateway

import (
	"cmp"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/holdfast/holdfast/internal/gateway/accesslog"
	"github.com/holdfast/holdfast/internal/gateway/wake"
	"github.com/holdfast/holdfast/internal/sys/hangup"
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

func (r *record) line(took time.Duration) accesslog.Line {
	return accesslog.Line{
		Time: r.began.Add(took).UTC().Format("2006-01-02T15:04:05.000Z"), Protocol: r.protocol,
		Client: addressOnly(r.client), ForwardedFor: r.forwardedFor, Service: r.route.service, ID: r.id,
		Host: r.host, Method: r.method, Path: r.path, Status: r.status, Reason: string(r.reason),
		Bytes: r.sent, BytesReceived: r.received, Duration: seconds(took), Wake: seconds(r.waking),
	}
}

func addressOnly(withPort string) string {
	address, _, _ := net.SplitHostPort(withPort)
	return cmp.Or(address, withPort)
}

func seconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1e6 }

// observer gives records to the access log and the metrics.
type observer struct {
	proxy   *proxy
	log     *accesslog.Log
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
	o.log.Write(func() accesslog.Line { return r.line(took) })
}

// close gives what has just been cut a moment to note it, and then closes the log.
func (o *observer) close() {
	for limit := time.Now().Add(time.Second); o.open.Load() > 0 && time.Now().Before(limit); {
		time.Sleep(time.Millisecond)
	}
	o.log.Use(nil)
}

// serve is the proxy's ServeHTTP, with a record of the request if one is wanted.
func (o *observer) serve(w http.ResponseWriter, r *http.Request) {
	if !o.wanted.Load() {
		o.proxy.ServeHTTP(w, r)
		return
	}
	o.open.Add(1)
	defer o.open.Add(-1)
	began := time.Now()
	meter := &meter{ResponseWriter: w}
	x := o.proxy.newExchange(meter, r)
	// This is deferred because the proxy panics to cut an answer short.
	defer func() { o.note(x.record(began, meter)) }()
	x.serve()
}

// record describes an exchange that is over.
func (x *exchange) record(began time.Time, answer *meter) *record {
	r := x.in
	seen := &record{
		began: began, protocol: "http", client: r.RemoteAddr, host: r.Host, method: r.Method, path: r.URL.EscapedPath(),
		id: x.target.id, status: answer.status, reason: x.reason, waking: x.waking, received: x.body.received.Load() + x.spliced.received,
	}
	if x.trusted {
		seen.forwardedFor = strings.Join(r.Header["X-Forwarded-For"], ", ")
	}
	if x.route != nil {
		seen.route = x.route.label()
	}
	switch {
	case x.upgraded:
		seen.status = http.StatusSwitchingProtocols
		seen.sent = x.spliced.sent
	case answer.status == 0, x.reason != "" && hasLeft(r):
		seen.status, seen.reason = statusClientLeft, clientLeft
	case r.Method != http.MethodHead: // The server discards what is written for one.
		seen.sent = answer.sent
	}
	return seen
}

// hasLeft goes by the socket for HTTP/1, whose context also ends for a client that has only finished sending.
func hasLeft(r *http.Request) bool {
	if c := clientOf(r); c != nil {
		return hangup.Over(c.Conn)
	}
	return r.Context().Err() != nil
}

// meter notes the final status of an answer, and the size of its body.
type meter struct {
	http.ResponseWriter
	status int
	sent   int64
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
	m.sent += int64(n)
	return n, err
}
