package gateway

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/holdfast/holdfast/internal/gateway/splice"
	"github.com/holdfast/holdfast/internal/gateway/wake"
)

// A connection for an ID that another host holds goes through that host's gateway,
// as a CONNECT to its HTTP address. The stream itself has no room to say which ID is
// meant, or that it must make no second hop.
const (
	reasonHeader = "Holdfast-Reason"
	hopAccepted  = "HTTP/1.1 200 OK\r\n" + hopHeader + ": joined\r\n\r\n"
)

func hopRefusal(reason wake.Reason) []byte {
	return fmt.Appendf(nil, "HTTP/1.1 %d %s\r\n%s: refused\r\n%s: %s\r\nContent-Length: 0\r\nConnection: close\r\n\r\n",
		reason.Status(), http.StatusText(reason.Status()), hopHeader, reasonHeader, reason)
}

func (c *call) joinThrough(gateway string) error {
	at, err := url.Parse(gateway)
	if err != nil {
		return fmt.Errorf("%w: %w", wake.Unreachable, err)
	}
	var peer net.Conn
	err = c.await(func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, peerDialTime+c.settings.WakeTimeout)
		defer cancel()
		conn, err := dialPeer(ctx, net.JoinHostPort(at.Hostname(), cmp.Or(at.Port(), at.Scheme)), at.Scheme == "https")
		if err != nil {
			return err
		}
		peer, err = c.askPeer(ctx, conn)
		if err != nil {
			splice.Close(conn, true) // A reset tells the peer at once that nobody waits.
			return fmt.Errorf("at %s: %w", gateway, err)
		}
		return nil
	})
	if err == nil {
		c.relay(peer)
	}
	return err
}

// askPeer returns once the peer has a connection to the process.
func (c *call) askPeer(ctx context.Context, conn net.Conn) (net.Conn, error) {
	stopInterrupting := context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })
	defer stopInterrupting()
	request := &http.Request{Method: http.MethodConnect, URL: &url.URL{Host: "holdfast.invalid:0"}, Header: http.Header{
		hopHeader: {"1"}, idHeader: {url.PathEscape(c.target.id)}, "X-Forwarded-For": {addressOnly(c.record.client)},
	}}
	if err := request.Write(conn); err != nil {
		return nil, fmt.Errorf("%w: %w", wake.Unreachable, err)
	}
	answers := bufio.NewReader(conn)
	answer, err := http.ReadResponse(answers, request) //nolint:bodyclose // What follows the headers is the tunnel.
	switch {
	case !stopInterrupting():
		return nil, fmt.Errorf("%w: no answer within wake_timeout", wake.SlowStart)
	case err != nil:
		return nil, fmt.Errorf("%w: %w", wake.NoAnswer, err)
	case answer.Header.Get(hopHeader) == "joined":
		return withBuffered(conn, answers), nil
	case answer.Header.Get(hopHeader) == "refused":
		return nil, knownReason(answer.Header.Get(reasonHeader))
	}
	return nil, fmt.Errorf("%w: it answered %d: that gateway needs a tcp block for this ID, and this host in its trusted_proxies", wake.Unreachable, answer.StatusCode)
}

// serveHop takes a CONNECT from another host's gateway, and reports whether the request
// was one. A tcp block may be on a private address while HTTP is on a public one, so
// this admits only the trusted proxies, and only to the IDs that a fleet shares.
func (s *tcpServer) serveHop(w http.ResponseWriter, r *http.Request) bool {
	id, err := url.PathUnescape(r.Header.Get(idHeader))
	if err != nil || r.Header[hopHeader] == nil || !s.proxy.settings.Load().trusts(r.RemoteAddr) {
		return false
	}
	route, target := s.findByID(id)
	if route == nil {
		return false
	}
	conn, stream, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return false
	}
	defer conn.Close()
	c := s.newCall(withBuffered(conn, stream.Reader))
	c.dialect = hop
	c.record.forwardedFor = r.Header.Get("X-Forwarded-For")
	c.run(func() error {
		c.route, c.target = route, target
		return nil
	})
	return true
}

// findByID returns the first block of a fleet's service through which a client could reach the ID, or nil.
func (s *tcpServer) findByID(id string) (*tcpRoute, target) {
	_, instance, _ := strings.Cut(id, "@")
	for _, r := range s.inForce() {
		if t, err := r.target(instance); err == nil && t.id == id && r.InFleet {
			return r, t
		}
	}
	return nil, target{}
}
