package gateway

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/gateway/pgwire"
	"github.com/holdfast/holdfast/internal/gateway/splice"
	"github.com/holdfast/holdfast/internal/gateway/wake"
)

// handshake ends TLS, and finds the call's route and target by the server name.
// Nothing is woken for a client that does not get through it.
func (c *call) handshake(routes []*tcpRoute) error {
	socket := c.client
	_ = socket.SetDeadline(time.Now().Add(c.settings.HeaderTimeout)) // If it is closed, the read says so.
	defer func() { _ = socket.SetDeadline(time.Time{}) }()

	opening, err := pgwire.ReadOpening(socket)
	if opening.Speaks {
		c.dialect = postgres
	}
	if err != nil {
		return handshakeError(err)
	}
	if opening.CancelKey != "" {
		return c.routeCancel(opening)
	}

	var instance string
	var unknownName error
	secure := tls.Server(splice.Unread(socket, opening.Ahead), &tls.Config{
		GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			c.record.host = hello.ServerName
			c.route, instance = findByName(routes, hello.ServerName)
			if c.route == nil {
				unknownName = fmt.Errorf("%w: no tcp block has a host that fits the server name %.255q", wake.NoRoute, hello.ServerName)
				return nil, nil //nolint:nilnil // With no certificate, the client is told that the name is unknown.
			}
			return &tls.Config{
				Certificates: []tls.Certificate{*c.route.certificate}, NextProtos: c.route.protocols(hello.SupportedProtos),
				// A client that closes with a ticket unread sends a reset, which can cost it its last bytes.
				SessionTicketsDisabled: true,
			}, nil
		},
	})
	if err := secure.Handshake(); err != nil {
		c.dialect = opaque // Nothing can be said in the clear any more.
		return handshakeError(cmp.Or(unknownName, err))
	}
	c.client = secure
	if secure.ConnectionState().NegotiatedProtocol == pgwire.ALPN {
		c.dialect = postgres
	}
	c.target, err = c.route.target(instance)
	return err
}

// routeCancel sends a request to cancel, which has no server name, where the session with its key went.
func (c *call) routeCancel(opening pgwire.Opening) error {
	found, _ := c.sessions.Load(opening.CancelKey)
	session, open := found.(*call)
	if !open {
		return fmt.Errorf("%w: no open session has the key of this request to cancel", wake.NoRoute)
	}
	c.route, c.target = session.route, session.target
	c.client = splice.Unread(c.client, opening.Ahead)
	return nil
}

func handshakeError(err error) error {
	switch _, judged := errors.AsType[wake.Reason](err); {
	case judged:
		return err
	case errors.Is(err, io.EOF), errors.Is(err, unix.ECONNRESET):
		return clientLeft
	}
	return fmt.Errorf("%w: the TLS handshake failed: %w", wake.BadRequest, err)
}

// findByName takes the first block that fits, or returns nil.
func findByName(routes []*tcpRoute, serverName string) (_ *tcpRoute, instance string) {
	for _, r := range routes {
		if instance, fits := fitHost(r.Host, hostName(serverName)); fits {
			return r, instance
		}
	}
	return nil, ""
}

// protocols is what the block accepts, best first. Without alpn it goes along with
// the client. One that offers HTTP/1.1 gets that, which any web server speaks; gRPC
// offers h2, sometimes after a name that no server knows.
func (r *tcpRoute) protocols(offered []string) []string {
	if r.ALPN != nil {
		return r.ALPN
	}
	return slices.Concat([]string{"http/1.1", "h2"}, offered)
}
