// Package gateway is a reverse proxy that wakes the process that a request or a
// connection names. It is only a client of the daemon, which no open connection
// depends on.
package gateway

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"time"

	"golang.org/x/time/rate"

	"github.com/holdfast/holdfast/internal/base/prom"
	"github.com/holdfast/holdfast/internal/gateway/accesslog"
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
	// Socket, if set, is the daemon's, from which the gateway hears of stops.
	Socket string
	Log    *log.Logger
	// Stdout gets an access log whose path is "-".
	Stdout io.Writer
}

// Gateway serves the gateway block of some service files. Reload, Addresses and
// Drain must not run at the same time.
type Gateway struct {
	config string
	proxy  *proxy
	server *http.Server
	// listener is nil for a gateway that has only tcp blocks.
	listener *listener
	tcp      *tcpServer
	places   *places
	observer *observer
	exporter *prom.Server
	// lastCall and handBackAfter are lastCallTime and handBackTime, except in tests.
	lastCall, handBackAfter time.Duration
	// served is raised when Serve returns.
	served *flag
	// cut ends the requests and connections that are still open.
	cut context.CancelFunc
}

// Listen reads the service files, and takes the addresses that they name.
func Listen(options Options) (*Gateway, error) {
	serving, cut := context.WithCancel(context.Background())
	g := &Gateway{
		config: options.Config, proxy: newProxy(serving, options.Ensure, options.Log),
		lastCall: lastCallTime, handBackAfter: handBackTime, served: newFlag(), cut: cut,
	}
	if options.Socket != "" {
		g.proxy.pool.heed(options.Socket)
	}
	s, err := g.load(nil)
	if err != nil {
		return nil, err
	}
	g.observer = &observer{proxy: g.proxy, log: accesslog.New(options.Stdout, options.Log)}
	g.exporter = prom.NewServer(g.writeMetrics)
	g.server = &http.Server{
		Handler: http.HandlerFunc(g.serveHTTP), ConnContext: withClient, DisableGeneralOptionsHandler: true,
		ErrorLog:       log.New(complaints{g.proxy}, "", 0),
		MaxHeaderBytes: s.MaxHeaderBytes, ReadHeaderTimeout: s.HeaderTimeout, IdleTimeout: clientIdleTime,
	}
	if s.certificate != nil {
		g.server.TLSConfig = &tls.Config{GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
			return g.proxy.settings.Load().certificate, nil
		}}
	}
	g.places = &places{taken: make(chan struct{}, s.MaxConnections), server: g.server}
	if s.Listen != "" {
		inner, err := listenForHTTP(s.Listen)
		if err != nil {
			return nil, fmt.Errorf("cannot serve the gateway: %w: free the address, or change listen", err)
		}
		g.listener = &listener{TCPListener: inner, places: g.places, closed: newFlag()}
	}
	g.tcp = newTCPServer(g.observer, g.places)
	if options.Socket != "" {
		g.tcp.status = ipc.NewClient(options.Socket).Status
	}
	if err := g.apply(s); err != nil {
		if g.listener != nil {
			_ = g.listener.Close()
		}
		return nil, err
	}
	return g, nil
}

func (g *Gateway) serveHTTP(w http.ResponseWriter, r *http.Request) {
	if c := carrierOf(r); c != nil && (r.Header[hopHeader] == nil || r.Method == http.MethodConnect) {
		c.settle()
	}
	if r.Method != http.MethodConnect || !g.tcp.serveHop(w, r) {
		g.observer.serve(w, r)
	}
}

// apply puts settings in force, or after an error changes nothing.
func (g *Gateway) apply(s *settings) error {
	plan, err := g.tcp.prepare(s.TCP)
	if err != nil {
		return err
	}
	file, err := g.observer.log.Open(s.AccessLog)
	if err != nil {
		plan.abandon()
		return err
	}
	if err := g.exporter.Move(s.MetricsListen); err != nil {
		plan.abandon()
		g.observer.log.Release(file)
		return fmt.Errorf("cannot serve the metrics: %w: free the address, or change metrics_listen", err)
	}
	var counted []routeLabel
	if s.MetricsListen != "" {
		counted = routeLabels(s.routes, plan.routes)
	}
	g.observer.metrics.declare(counted)
	g.observer.log.Use(file)
	g.observer.wanted.Store(s.AccessLog != "" || s.MetricsListen != "")
	g.proxy.settings.Store(s)
	g.tcp.adopt(plan)
	return nil
}

// complaints logs what the server reports, such as failed handshakes, at the proxy's rate.
type complaints struct{ *proxy }

func (c complaints) Write(line []byte) (int, error) {
	if c.complaints.Allow() {
		c.log.Print(string(line))
	}
	return len(line), nil
}

// Addresses says where a gateway listens.
type Addresses struct {
	// Main is that of HTTP, or without one that of the first tcp block.
	Main string `json:"address"`
	// TCP has that of each tcp block, in the order written.
	TCP     []string `json:"tcp,omitempty"`
	Metrics string   `json:"metrics,omitempty"`
}

// Addresses has the ports that the kernel chose, where the files say 0.
func (g *Gateway) Addresses() Addresses {
	all := Addresses{Metrics: g.exporter.Address()}
	for _, r := range g.tcp.inForce() {
		all.TCP = append(all.TCP, g.tcp.doors[r.Listen].socket.Addr().String())
	}
	if g.listener != nil {
		all.Main = g.listener.Addr().String()
	} else {
		all.Main = all.TCP[0]
	}
	return all
}

// Serve serves until Drain, and then returns nil.
func (g *Gateway) Serve() (err error) {
	defer g.served.raise()
	close(g.tcp.serving)
	if g.listener == nil {
		<-g.tcp.ctx.Done()
		return nil
	}
	if g.proxy.settings.Load().certificate != nil {
		err = g.server.ServeTLS(g.listener, "", "")
	} else {
		err = g.server.Serve(g.listener)
	}
	if errors.Is(err, http.ErrServerClosed) || g.proxy.stopping.Load() {
		return nil
	}
	return err
}

// Reload reads the service files and the certificates again. After an error, nothing
// has changed but that the access log has been reopened, which its rotation relies on.
func (g *Gateway) Reload() error {
	if err := g.observer.log.Reopen(); err != nil {
		g.proxy.log.Printf("the access log stays in its old file: %v", err)
	}
	before := g.proxy.settings.Load()
	s, err := g.load(before)
	if err != nil {
		return err
	}
	if s.Listener != before.Listener || s.Listen != "" && (s.certificate == nil) != (before.certificate == nil) {
		return errors.New("only a restart can change listen, max_connections, max_header_bytes or header_timeout, or turn TLS on or off")
	}
	return g.apply(s)
}

// Drain stops listening, and waits for the open requests, WebSockets and tcp
// connections until drain_timeout passes or ctx ends. It cuts those that are left,
// and returns how many they were.
func (g *Gateway) Drain(ctx context.Context) int {
	timeout := g.proxy.settings.Load().DrainTimeout
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	g.proxy.stopping.Store(true)
	defer time.AfterFunc(min(g.handBackAfter, timeout/2), g.proxy.handBack).Stop()
	// Every address is given up at once, so that the next gateway can start meanwhile.
	g.exporter.Close()
	g.tcp.stopListening()
	if g.listener != nil {
		if err := g.listener.closeGently(ctx, g.lastCall); err != nil {
			g.proxy.log.Printf("connections that were being made may have been reset: %v", err)
		}
		g.awaitLastCalls(ctx)
	}
	if g.server.Shutdown(ctx) == nil {
		go func() {
			if g.listener != nil {
				g.listener.open.Wait()
			}
			g.tcp.open.Wait()
			cancel()
		}()
		<-ctx.Done()
	}
	left := len(g.places.taken)
	_ = g.server.Close()
	g.cut()
	g.observer.close()
	return left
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
