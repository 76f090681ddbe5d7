package gateway

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/holdfast/holdfast/internal/gateway/wake"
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

// peers reaches the gateways of a fleet's other hosts.
type peers struct {
	transport *http.Transport
	// recent has the gateway of each ID that was found elsewhere in the last
	// maxRest, which spares etcd. A stale one costs a hop, and no more.
	recent sync.Map
}

// maxMoves is how often a request or a connection follows an ID from host to host.
const maxMoves = 3

var errDisagreement = fmt.Errorf("%w: the gateway of the host that holds it says that another does: check gateway in each fleet block", wake.Elsewhere)

func newPeerTransport() *http.Transport {
	return &http.Transport{
		DisableCompression: true, MaxResponseHeaderBytes: 1 << 20, MaxIdleConnsPerHost: 256, IdleConnTimeout: maxRest, ExpectContinueTimeout: math.MaxInt64,
		DialContext:    func(ctx context.Context, _, address string) (net.Conn, error) { return dialPeer(ctx, address, false) },
		DialTLSContext: func(ctx context.Context, _, address string) (net.Conn, error) { return dialPeer(ctx, address, true) },
	}
}

// peerDialTime bounds the connecting to another gateway, with any handshake.
const peerDialTime = 5 * time.Second

func dialPeer(ctx context.Context, address string, secure bool) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, peerDialTime)
	defer cancel()
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", wake.Unreachable, err)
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
		return nil, fmt.Errorf("%w: %w", wake.Unreachable, err)
	}
	return conn, nil
}

// deliver sends a request to the ID's process, here or one hop away. It follows
// an ID that moves meanwhile, since no process has then seen the request.
func (x *exchange) deliver(r *http.Request) (*http.Response, error) {
	forwarded, id := x.in.Header[hopHeader] != nil, x.target.id
	retryReads := x.route.RetryReads && x.in.Header.Get(hopHeader) != hopAgain
	for range maxMoves {
		gateway, known := x.peers.recent.Load(id)
		if !known || forwarded {
			response, err := x.pool.roundTrip(x.target, r, &x.body, x.dial, retryReads)
			if err == nil {
				delete(response.Header, hopHeader)
				return response, nil
			}
			away, elsewhere := errors.AsType[*wake.Away](err)
			if elsewhere && forwarded {
				x.ownAnswer().Set(hopHeader, "refused")
			}
			if !elsewhere || forwarded || away.Gateway == "" {
				return nil, err
			}
			gateway = away.Gateway
			x.peers.recent.Store(id, gateway)
			time.AfterFunc(maxRest, func() { x.peers.recent.Delete(id) })
		}
		response, err := x.forward(r, gateway.(string))
		if err == nil && response.Header[hopHeader] == nil {
			return response, nil
		}
		x.peers.recent.Delete(id)
		if err != nil {
			return nil, err
		}
		// Only a closing answer keeps the transport from sending the body after all.
		_ = response.Body.Close()
		if x.body.begun.Load() || r.Body != nil && !response.Close {
			break
		}
	}
	return nil, errDisagreement
}

// checkHop refuses a request that another gateway has routed to an ID other than the one that it names here.
func (x *exchange) checkHop() error {
	meant := x.in.Header[idHeader]
	if meant == nil || x.in.Header[hopHeader] == nil || meant[0] == url.PathEscape(x.target.id) {
		return nil
	}
	return fmt.Errorf("%w: another gateway has routed the request to %.255q: give every host the same routes", wake.Elsewhere, meant[0])
}

// forward sends the request on as it came, but for the headers that tell of its client.
func (x *exchange) forward(r *http.Request, gateway string) (*http.Response, error) {
	peer, err := url.Parse(gateway)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", wake.Unreachable, err)
	}
	x.presence.watch(r.Body != nil || r.Header["Upgrade"] != nil)
	var used atomic.Pointer[httptrace.GotConnInfo]
	x.trace.GotConn = func(conn httptrace.GotConnInfo) { used.Store(&conn) }
	var response *http.Response
	if r.Body != nil {
		response, err = x.forwardBody(x.toPeer(r, peer, hopPlain))
	} else {
		response, err = x.forwardHead(r, peer, &used)
	}
	if err == nil && response.StatusCode == http.StatusSwitchingProtocols {
		response.Body = &switched{response.Body, used.Load().Conn}
	}
	return response, err
}

// forwardHead forwards a request that has no body, given where to find the connection that it has used.
func (x *exchange) forwardHead(r *http.Request, peer *url.URL, used *atomic.Pointer[httptrace.GotConnInfo]) (*http.Response, error) {
	var heard atomic.Bool
	x.trace.GotFirstResponseByte = func() { heard.Store(true) }
	response, err := x.peers.transport.RoundTrip(x.toPeer(r, peer, hopPlain))
	kept := used.Load() != nil && used.Load().Reused
	if err == nil || !isRead(r) || !kept || heard.Load() || r.Context().Err() != nil {
		return response, err
	}
	if !x.route.RetryReads {
		return nil, unretried(err)
	}
	x.peers.transport.CloseIdleConnections() // which are likely to be closing too
	return x.peers.transport.RoundTrip(x.toPeer(r, peer, hopAgain))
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

// forwardBody keeps the body until the peer asks for it, which it does once its process is up.
func (x *exchange) forwardBody(out *http.Request) (*http.Response, error) {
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
	response, err := x.peers.transport.RoundTrip(out)
	if err != nil && x.body.broken.Load() {
		err = fmt.Errorf("%w: %w", wake.BadRequest, err)
	}
	return response, err
}

// mayBeResent is true of a request that a Transport would send again if its connection broke.
func mayBeResent(r *http.Request) bool {
	switch r.Method {
	case http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace:
		return true
	}
	return r.Header["Idempotency-Key"] != nil || r.Header["X-Idempotency-Key"] != nil
}
