// Package gateway is a reverse proxy that wakes the process that a request
// names. It is only a client of the daemon, which no open connection depends on.
package gateway

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log"
	"net"
	"net/http"
	"time"

	"golang.org/x/time/rate"

	"github.com/holdfast/holdfast/internal/lang/service"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/ipc"
)

// clientIdleTime is how long a client's connection is kept between requests.
// It is longer than a proxy in front usually keeps one, so that end closes first.
const clientIdleTime = 150 * time.Second

// Options sets up a Gateway.
type Options struct {
	// Config is the path of the service files.
	Config string
	// Ensure asks the daemon.
	Ensure func(context.Context, ipc.EnsureRequest) (ipc.Result, error)
	Log    *log.Logger
}

// Gateway serves the gateway block of some service files.
type Gateway struct {
	config   string
	proxy    *proxy
	server   *http.Server
	listener *listener
}

// Listen reads the service files, and takes the address that they name.
func Listen(options Options) (*Gateway, error) {
	g := &Gateway{config: options.Config, proxy: newProxy(options.Ensure, options.Log)}
	s, err := g.load(nil)
	if err != nil {
		return nil, err
	}
	g.proxy.settings.Store(s)
	inner, err := net.Listen("tcp", s.Listen)
	if err != nil {
		return nil, fmt.Errorf("cannot serve the gateway: %w: free the address, or change listen", err)
	}
	g.server = &http.Server{
		Handler: g.proxy, ConnContext: withClient, DisableGeneralOptionsHandler: true, ErrorLog: log.New(complaints{g.proxy}, "", 0),
		MaxHeaderBytes: s.MaxHeaderBytes, ReadHeaderTimeout: s.HeaderTimeout, IdleTimeout: clientIdleTime,
	}
	if s.certificate != nil {
		g.server.TLSConfig = &tls.Config{GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
			return g.proxy.settings.Load().certificate, nil
		}}
	}
	// Connections that are between requests make room for a client who has one.
	g.listener = newListener(inner, s.MaxConnections, func(crowded bool) { g.server.SetKeepAlivesEnabled(!crowded) })
	return g, nil
}

// complaints logs what the server reports, such as failed handshakes, at the proxy's rate.
type complaints struct{ *proxy }

func (c complaints) Write(line []byte) (int, error) {
	if c.complaints.Allow() {
		c.log.Print(string(line))
	}
	return len(line), nil
}

// Address is where the gateway listens.
func (g *Gateway) Address() string { return g.listener.Addr().String() }

// Serve serves until Drain, and then returns nil.
func (g *Gateway) Serve() (err error) {
	if g.proxy.settings.Load().certificate != nil {
		err = g.server.ServeTLS(g.listener, "", "")
	} else {
		err = g.server.Serve(g.listener)
	}
	if errors.Is(err, http.ErrServerClosed) {
		return nil
	}
	return err
}

// Reload reads the service files and the certificate again. After an error, nothing has changed.
func (g *Gateway) Reload() error {
	before := g.proxy.settings.Load()
	s, err := g.load(before)
	if err != nil {
		return err
	}
	if s.Listener != before.Listener || (s.certificate == nil) != (before.certificate == nil) {
		return errors.New("only a restart can change listen, max_connections, max_header_bytes or header_timeout, or turn TLS on or off")
	}
	g.proxy.settings.Store(s)
	return nil
}

// Drain stops listening, and waits for the open requests and WebSockets until
// drain_timeout passes or ctx ends. It returns how many are left.
func (g *Gateway) Drain(ctx context.Context) int {
	ctx, cancel := context.WithTimeout(ctx, g.proxy.settings.Load().DrainTimeout)
	defer cancel()
	if g.server.Shutdown(ctx) == nil {
		go func() {
			g.listener.open.Wait()
			cancel()
		}()
		<-ctx.Done()
	}
	return len(g.listener.places)
}

func (g *Gateway) load(before *settings) (*settings, error) {
	config, err := service.Load(g.config)
	if err != nil {
		return nil, &ipc.Error{Kind: ipc.KindInvalid, Message: err.Error()}
	}
	if config.Gateway == nil {
		return nil, refuse.With(ipc.KindInvalid, "there is no gateway block in %s: add one, as `holdfast gateway --help` shows", g.config)
	}
	s := &settings{Gateway: config.Gateway}
	if s.TLSCert != "" {
		certificate, err := tls.LoadX509KeyPair(s.TLSCert, s.TLSKey)
		if err != nil {
			return nil, refuse.With(ipc.KindInvalid, "cannot use tls_cert and tls_key: %v", err)
		}
		s.certificate = &certificate
	}
	for _, declared := range s.Routes {
		s.routes = append(s.routes, route{declared, allowance(declared, before)})
	}
	return s, nil
}

// allowance keeps what a route has spent on new instances through a reload.
func allowance(r *service.Route, before *settings) *rate.Limiter {
	if r.CreatePerMinute == 0 {
		return nil
	}
	if before != nil {
		for _, old := range before.routes {
			if old.Service == r.Service && old.SameRequests(r) && old.CreatePerMinute == r.CreatePerMinute {
				return old.creations
			}
		}
	}
	return rate.NewLimiter(rate.Limit(r.CreatePerMinute)/60, r.CreatePerMinute)
}
