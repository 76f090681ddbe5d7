package gateway

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/holdfast/holdfast/internal/gateway/splice"
	"github.com/holdfast/holdfast/internal/gateway/wake"
	"github.com/holdfast/holdfast/ipc"
)

// A connection for an ID that another host holds goes through that host's gateway,
// as a CONNECT to its HTTP address. The stream itself has no room to say which ID is
// meant, or that it must make no second hop.
const (
	reasonHeader = "Holdfast-Reason"
	hopAccepted  = "HTTP/1.1 200 OK\r\n" + hopHeader + ": joined\r\n\r\n"
)

func hopRefusal(reason wake.Reason, mark string) []byte {
	return fmt.Appendf(nil, "HTTP/1.1 %d %s\r\n%s: %s\r\n%s: %s\r\nContent-Length: 0\r\nConnection: close\r\n\r\n",
		reason.Status(), http.StatusText(reason.Status()), hopHeader, cmp.Or(mark, hopRefused), reasonHeader, reason)
}

func (c *call) tryPeer(ctx context.Context, gateway string) error {
	at, err := url.Parse(gateway)
	if err != nil {
		return fmt.Errorf("%w: %w", wake.Unreachable, err)
	}
	peers := c.proxy.peers
	ctx, cancel := context.WithTimeout(ctx, peers.silence+c.settings.WakeTimeout)
	defer cancel()
	conn, err := peers.dial(ctx, net.JoinHostPort(at.Hostname(), cmp.Or(at.Port(), at.Scheme)), at.Scheme == "https")
	if err != nil {
		return notReached(gateway, err)
	}
	c.onward, err = c.askPeer(ctx, gateway, conn)
	if err != nil {
		splice.Close(conn, true) // A reset tells the peer at once that nobody waits.
	}
	return err
}

// askPeer returns once the peer has a connection to the process.
func (c *call) askPeer(ctx context.Context, gateway string, conn net.Conn) (net.Conn, error) {
	stopInterrupting := context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })
	defer stopInterrupting()
	request := &http.Request{Method: http.MethodConnect, URL: &url.URL{Host: "holdfast.invalid:0"}, Header: http.Header{
		hopHeader: {"1"}, idHeader: {url.PathEscape(c.target.id)}, "X-Forwarded-For": {addressOnly(c.record.client)},
	}}
	if err := request.Write(conn); err != nil {
		return nil, notReached(gateway, err)
	}
	answers := bufio.NewReader(conn)
	answer, err := http.ReadResponse(answers, request) //nolint:bodyclose // What follows the headers is the tunnel.
	if !stopInterrupting() {
		return nil, fmt.Errorf("%w: no answer from %s within wake_timeout", wake.SlowStart, gateway)
	}
	if err != nil {
		return nil, notReached(gateway, err)
	}
	switch mark, reason := answer.Header.Get(hopHeader), knownReason(answer.Header.Get(reasonHeader)); {
	case mark == "joined":
		return withBuffered(conn, answers), nil
	case mark == "":
		return nil, &setback{unable, fmt.Errorf("%w: %s answered %d: that gateway needs a tcp block for this ID, and this host in its trusted_proxies", wake.Unreachable, gateway, answer.StatusCode)}
	case reason == wake.Elsewhere, markFor(reason) != "":
		return nil, setbackOf(gateway, answer.Header)
	default:
		return nil, fmt.Errorf("at %s: %w", gateway, reason)
	}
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
	shared, doubt := s.isShared(r.Context(), route, id)
	if !shared && doubt == nil {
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
		return doubt
	})
	return true
}

// isShared asks the daemon if the files do not say so, since the fleet may have the ID although they lack its scope.
func (s *tcpServer) isShared(ctx context.Context, r *tcpRoute, id string) (bool, error) {
	if r.InFleet || s.status == nil {
		return r.InFleet, nil
	}
	ctx, cancel := context.WithTimeout(ctx, wake.Patience)
	defer cancel()
	status, err := s.status(ctx, id)
	if refusal, refused := errors.AsType[*ipc.Error](err); refused && refusal.Kind == ipc.KindUnknownID {
		return false, nil
	}
	if err != nil {
		return false, fmt.Errorf("%w: cannot tell whether the fleet shares the ID: %w", wake.Unavailable, err)
	}
	return slices.ContainsFunc(status.IDs, func(e ipc.Entry) bool { return e.ID == id && e.Scope == "fleet" }), nil
}

// findByID returns the first block through which a client could reach the ID, or nil.
func (s *tcpServer) findByID(id string) (*tcpRoute, target) {
	_, instance, _ := strings.Cut(id, "@")
	for _, r := range s.inForce() {
		if t, err := r.target(instance); err == nil && t.id == id {
			return r, t
		}
	}
	return nil, target{}
}
