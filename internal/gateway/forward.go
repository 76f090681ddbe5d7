package gateway

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/internal/gateway/splice"
	"github.com/holdfast/holdfast/internal/gateway/wake"
	"github.com/holdfast/holdfast/internal/sys/hangup"
)

// hopHeader marks a request that one gateway has sent to another, which must not
// send it on; and the answer that says so, which no process has seen.
const hopHeader = "Holdfast-Hop"

// idHeader has the ID to which the first gateway has routed what it sends to another.
const idHeader = "Holdfast-Id"

// The values of hopHeader in a request.
const (
	hopPlain = "1"
	// hopContinue says that the Expect header is the client's, and not just the first gateway's.
	hopContinue = "continue"
	// hopAgain marks a read that is being sent once more, and has had its retry.
	hopAgain = "again"
)

// The values of hopHeader in an answer.
const (
	hopRefused = "refused"
	// hopStopping says that the request was waiting, and that the gateway is stopping.
	hopStopping = "stopping"
)

// peers reaches the gateways of a fleet's other hosts.
type peers struct {
	transport *http.Transport
	known     locations
	// patience is how long a request goes on from one setback to the next.
	patience time.Duration
	// silence is how long another host has to take a connection, with any handshake, or the head of a request.
	silence time.Duration
}

func newPeers() *peers {
	p := &peers{patience: wake.Patience, silence: 5 * time.Second}
	p.transport = &http.Transport{
		DisableCompression: true, MaxResponseHeaderBytes: 1 << 20, MaxIdleConnsPerHost: 256, IdleConnTimeout: maxRest, ExpectContinueTimeout: math.MaxInt64,
		DialContext:    func(ctx context.Context, _, address string) (net.Conn, error) { return p.dial(ctx, address, false) },
		DialTLSContext: func(ctx context.Context, _, address string) (net.Conn, error) { return p.dial(ctx, address, true) },
	}
	return p
}

func (p *peers) dial(ctx context.Context, address string, secure bool) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, p.silence)
	defer cancel()
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	w := newWire(socket)
	w.toPeer = true
	w.underTLS = secure
	if !secure {
		return w, nil
	}
	name, _, _ := net.SplitHostPort(address) // It has just been dialled.
	conn := tls.Client(w, &tls.Config{ServerName: name})
	if err := conn.HandshakeContext(ctx); err != nil {
		_ = socket.Close()
		return nil, err
	}
	return conn, nil
}

func notReached(gateway string, err error) *setback {
	return &setback{unreached, fmt.Errorf("%w: the gateway at %s: %w", wake.Unreachable, gateway, err)}
}

// checkHop refuses a request that another gateway has routed to an ID other than the one that it names here.
func (x *exchange) checkHop() error {
	meant := x.in.Header[idHeader]
	if meant == nil || x.in.Header[hopHeader] == nil || meant[0] == url.PathEscape(x.target.id) {
		return nil
	}
	return fmt.Errorf("%w: another gateway has routed the request to %.255q: give every host the same routes", wake.Elsewhere, meant[0])
}

// tryPeer sends the request on as it came, but for the headers that tell of its client.
func (x *exchange) tryPeer(_ context.Context, gateway string) error {
	response, err := x.forward(gateway)
	if err != nil {
		return err
	}
	if response.Header[hopHeader] == nil {
		if disowns(wake.Reason(response.Header.Get(reasonHeader))) {
			x.peers.known.forget(x.target.id, gateway)
		}
		x.response = response
		return nil
	}
	_ = response.Body.Close()
	refusal := setbackOf(gateway, response.Header)
	// Only a closing answer keeps the transport from sending the body after all.
	if x.body.begun.Load() || x.out.Body != nil && !response.Close {
		return refusal.cause
	}
	return refusal
}

func (x *exchange) forward(gateway string) (*http.Response, error) {
	peer, err := url.Parse(gateway)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", wake.Unreachable, err)
	}
	r := x.out
	x.presence.watch(r.Body != nil || r.Header["Upgrade"] != nil)
	out := x.toPeer(r, peer, hopPlain)
	if r.Body != nil {
		x.holdBody(out)
	}
	sent := x.sendToPeer(out)
	if sent.err != nil && sent.written && sent.kept && !sent.heard && isRead(r) && r.Context().Err() == nil {
		if !x.route.RetryReads {
			return nil, unretried(sent.err)
		}
		x.peers.transport.CloseIdleConnections() // which are likely to be closing too
		sent = x.sendToPeer(x.toPeer(r, peer, hopAgain))
	}
	switch {
	case sent.err == nil:
		return sent.response, nil
	case x.body.broken.Load():
		return nil, fmt.Errorf("%w: %w", wake.BadRequest, sent.err)
	case !sent.written && !x.body.begun.Load():
		return nil, notReached(gateway, sent.err)
	}
	// Even with its body held back, a request's head may have reached the process.
	return nil, fmt.Errorf("%w: the gateway at %s: %w", wake.NoAnswer, gateway, sent.err)
}

// sending is what came of a request to another gateway.
type sending struct {
	response *http.Response
	err      error
	// kept is true if its connection had been used before, written if a byte of it may have left, and heard if one came back.
	kept, written, heard bool
}

func (x *exchange) sendToPeer(out *http.Request) (sent sending) {
	var conn net.Conn
	var used *wire
	var writes int64
	var heard atomic.Bool
	stopWatching := func() {}
	// The transport calls this from RoundTrip itself. It takes a second connection only if it wrote nothing to the first.
	x.trace.GotConn = func(got httptrace.GotConnInfo) {
		stopWatching()
		conn, used, sent.kept = got.Conn, wireUnder(got.Conn), got.Reused
		writes = used.writes.Load()
		stopWatching = x.peers.cutIfSilent(splice.Socket(conn), &heard)
	}
	x.trace.GotFirstResponseByte = func() { heard.Store(true) }
	sent.response, sent.err = x.peers.transport.RoundTrip(out) //nolint:bodyclose // relay does.
	x.trace.GotConn = nil
	stopWatching()
	sent.written, sent.heard = used != nil && used.writes.Load() != writes, heard.Load()
	if sent.err == nil && sent.response.StatusCode == http.StatusSwitchingProtocols {
		sent.response.Body = &switched{sent.response.Body, conn}
	}
	return sent
}

// cutIfSilent closes a connection whose other end neither acknowledges a request nor answers it,
// as a host that is switched off does not. TCP would go on trying for a quarter of an hour.
func (p *peers) cutIfSilent(socket net.Conn, heard *atomic.Bool) (stop func()) {
	ctx, stop := context.WithCancel(context.Background())
	go func() {
		for sleep.For(ctx, p.silence) == nil && !heard.Load() {
			if !hangup.Acknowledged(socket) {
				splice.Close(socket, true)
			}
		}
	}()
	return stop
}

// wireUnder takes a connection that peers.dial has made.
func wireUnder(conn net.Conn) *wire {
	if secure, isTLS := conn.(*tls.Conn); isTLS {
		conn = secure.NetConn()
	}
	return conn.(*wire)
}

func (x *exchange) toPeer(r *http.Request, peer *url.URL, hop string) *http.Request {
	out := r.Clone(r.Context())
	out.URL.Scheme, out.URL.Host, out.URL.Path, out.URL.RawPath = peer.Scheme, peer.Host, x.in.URL.Path, x.in.URL.RawPath
	out.Trailer = r.Trailer               // which is filled in as the body ends
	out.Host = cmp.Or(r.Host, r.URL.Host) // Otherwise the peer would route by its own name.
	out.Header.Set(hopHeader, hop)
	out.Header.Set(idHeader, url.PathEscape(x.target.id))
	delete(out.Header, "X-Forwarded-Prefix")
	if x.trusted {
		out.Header["X-Forwarded-Prefix"] = x.in.Header["X-Forwarded-Prefix"]
	}
	if out.Body == nil && mayBeResent(out) {
		out.Body = io.NopCloser(strings.NewReader("")) // which a Transport cannot rewind
	}
	return out
}

// holdBody keeps the body until the peer asks for it, which it does once its process is up.
func (x *exchange) holdBody(out *http.Request) {
	out.Header.Set("Expect", "100-continue")
	if x.expects {
		out.Header.Set(hopHeader, hopContinue)
	}
	x.body.atFirstRead = func() {
		x.presence.confirm()
		if out.Context().Err() != nil {
			x.body.stop()
		} else if x.expects {
			x.sayContinue()
		}
	}
}

// mayBeResent is true of a request that a Transport would send again if its connection broke.
func mayBeResent(r *http.Request) bool {
	switch r.Method {
	case http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace:
		return true
	}
	return r.Header["Idempotency-Key"] != nil || r.Header["X-Idempotency-Key"] != nil
}
