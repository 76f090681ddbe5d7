package gateway

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/holdfast/holdfast/internal/gateway/wake"
)

// hopHeader marks a request that one gateway has sent to another, which must not
// send it on; and the answer that says so, which no process has seen.
const hopHeader = "Holdfast-Hop"

// peers reaches the gateways of a fleet's other hosts.
type peers struct {
	transport *http.Transport
	// recent has the gateway of each ID that was found elsewhere in the last
	// maxRest, which spares etcd. A stale one costs a hop, and no more.
	recent sync.Map
}

func newPeerTransport() *http.Transport {
	const dialTime = 5 * time.Second
	dialer := net.Dialer{Timeout: dialTime}
	return &http.Transport{
		DisableCompression: true, MaxResponseHeaderBytes: 1 << 20, MaxIdleConnsPerHost: 256, IdleConnTimeout: maxRest,
		TLSHandshakeTimeout: dialTime, ExpectContinueTimeout: math.MaxInt64,
		DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := dialer.DialContext(ctx, network, address)
			if err != nil {
				return nil, fmt.Errorf("%w: %w", wake.Unreachable, err)
			}
			return conn, nil
		},
	}
}

// deliver sends a request to the ID's process, here or one hop away. It follows
// an ID that moves meanwhile, since no process has then seen the request.
func (x *exchange) deliver(r *http.Request) (*http.Response, error) {
	forwarded, id := x.in.Header[hopHeader] != nil, x.target.id
	delete(r.Header, hopHeader)
	const maxMoves = 3
	for range maxMoves {
		gateway, known := x.peers.recent.Load(id)
		if !known || forwarded {
			response, err := x.pool.roundTrip(x.target, r, &x.body, x.settings.WakeTimeout, x.settings.MaxWaiting)
			if err == nil {
				delete(response.Header, hopHeader)
				return response, nil
			}
			away, elsewhere := errors.AsType[*wake.Away](err)
			if elsewhere && forwarded {
				x.w.Header().Set(hopHeader, "refused")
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
		if x.peers.recent.Delete(id); err != nil {
			return nil, err
		}
		// Only a closing answer keeps the transport from sending the body after all.
		if _ = response.Body.Close(); x.body.begun.Load() || r.Body != nil && !response.Close {
			break
		}
	}
	return nil, fmt.Errorf("%w: the gateway of the host that holds it says that another does: check gateway in each fleet block", wake.Elsewhere)
}

// forward sends the request on as it came, but for the headers that tell of its client.
func (x *exchange) forward(r *http.Request, gateway string) (*http.Response, error) {
	peer, err := url.Parse(gateway)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", wake.Unreachable, err)
	}
	// Without the proxy's trace, which would pass on a 100 Continue that the client never asked for.
	ctx, cancel := context.WithCancel(context.Background())
	context.AfterFunc(r.Context(), cancel)
	out := r.Clone(ctx)
	out.URL.Scheme, out.URL.Host, out.URL.Path, out.URL.RawPath = peer.Scheme, peer.Host, x.in.URL.Path, x.in.URL.RawPath
	out.Trailer = r.Trailer // which is filled in as the body ends
	out.Header.Set(hopHeader, "1")
	if out.Header["X-Forwarded-Prefix"] = nil; x.trusts(x.in.RemoteAddr) {
		out.Header["X-Forwarded-Prefix"] = x.in.Header["X-Forwarded-Prefix"]
	}
	if out.Body != nil {
		out.Header.Set("Expect", "100-continue") // the peer asks for it once its process is up
	} else if mayBeResent(out) {
		out.Body = io.NopCloser(strings.NewReader("")) // which a Transport cannot rewind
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
