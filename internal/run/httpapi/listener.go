package httpapi

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	stdlog "log"
	"net"
	"net/http"
	"net/url"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/ipc"
)

// The limits of time and size on a caller that may be anyone.
const (
	headerTimeout  = 5 * time.Second
	requestTimeout = 30 * time.Second
	idleTimeout    = 10 * time.Second
	maxHeaderBytes = 16 << 10
	// farewell is how long Close lets requests finish.
	farewell = time.Second
)

// Endpoint says where callbacks are served: nowhere if Listen is empty, and over
// TLS if the paths of a certificate and key are set.
type Endpoint struct{ Listen, TLSCert, TLSKey string }

// Listener serves callbacks and handles, and nothing else, over TCP.
type Listener struct {
	engine Public
	log    zerolog.Logger
	// tls is nil for plain HTTP. Each connection reads it as it is accepted.
	tls atomic.Pointer[tls.Config]

	mu      sync.Mutex
	address string
	socket  net.Listener
	server  *http.Server
}

// NewListener returns a listener that does not listen yet.
func NewListener(engine Public, log zerolog.Logger) *Listener {
	return &Listener{engine: engine, log: log}
}

// Configure moves the listener to endpoint and reads its certificate afresh.
// After an error it goes on as it was.
func (l *Listener) Configure(endpoint Endpoint) error {
	var config *tls.Config
	if endpoint.TLSCert != "" {
		certificate, err := tls.LoadX509KeyPair(endpoint.TLSCert, endpoint.TLSKey)
		if err != nil {
			return fmt.Errorf("cannot load the TLS certificate for callbacks: %w", err)
		}
		config = &tls.Config{Certificates: []tls.Certificate{certificate}, MinVersion: tls.VersionTLS12}
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	if endpoint.Listen == l.address {
		l.tls.Store(config)
		return nil
	}
	// The new address may overlap the old, as :80 does 127.0.0.1:80.
	previous, previousTLS := l.address, l.tls.Load()
	l.stop()
	err := l.listen(endpoint.Listen, config)
	if err != nil {
		err = errors.Join(err, l.listen(previous, previousTLS))
	}
	return err
}

// Address is how a worker reaches the listener, or empty if there is none. A
// listener on every interface goes by the host's name.
func (l *Listener) Address() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.socket == nil {
		return ""
	}
	host, _, _ := net.SplitHostPort(l.address)
	_, port, _ := net.SplitHostPort(l.socket.Addr().String())
	if host == "" || net.ParseIP(host).IsUnspecified() {
		name, _ := os.Hostname()
		host = cmp.Or(name, "localhost")
	}
	address := url.URL{Scheme: "http", Host: net.JoinHostPort(host, port)}
	if l.tls.Load() != nil {
		address.Scheme = "https"
	}
	return address.String()
}

// Close stops listening.
func (l *Listener) Close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.stop()
}

func (l *Listener) listen(address string, config *tls.Config) error {
	if address == "" {
		return nil
	}
	socket, err := net.Listen("tcp", address)
	if err != nil {
		return fmt.Errorf("cannot listen for callbacks: %w", err)
	}
	l.tls.Store(config)
	peers := newPeers()
	server := &http.Server{
		Handler: l.handler(peers), ConnState: peers.track,
		ReadHeaderTimeout: headerTimeout, ReadTimeout: requestTimeout, WriteTimeout: requestTimeout, IdleTimeout: idleTimeout,
		MaxHeaderBytes: maxHeaderBytes,
		ErrorLog:       stdlog.New(io.Discard, "", 0), // strangers must not fill the daemon's log
	}
	l.address, l.socket, l.server = address, socket, server
	l.log.Info().Stringer("address", socket.Addr()).Bool("tls", config != nil).Msg("listening for callbacks")
	go func() {
		if err := server.Serve(optionalTLS{socket, &l.tls}); !errors.Is(err, http.ErrServerClosed) {
			l.log.Error().Err(err).Msg("cannot accept callbacks")
		}
	}()
	return nil
}

func (l *Listener) stop() {
	if l.server == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), farewell)
	defer cancel()
	_ = l.server.Shutdown(ctx)
	_ = l.server.Close()
	_ = l.socket.Close() // in case Serve has not begun
	l.address, l.socket, l.server = "", nil, nil
}

func (l *Listener) handler(peers *peers) ipc.Handler {
	mux := http.NewServeMux()
	mux.Handle(callbackRoute, callback(l.engine))
	mux.Handle(handleRoute, glimpse(l.engine))
	mux.Handle("/", ipc.Handler(func(http.ResponseWriter, *http.Request) error {
		return &ipc.Error{Kind: ipc.KindNotFound, Message: "this address serves only POST /v1/callbacks/ID and GET /v1/handles/HANDLE"}
	}))
	return func(w http.ResponseWriter, r *http.Request) error {
		if !peers.allow(r.RemoteAddr) {
			w.Header().Set("Retry-After", "1")
			return refuse.With(ipc.KindRateLimited, "over the limit of %d requests a second: try again shortly", requestRate)
		}
		mux.ServeHTTP(w, r)
		return nil
	}
}

// optionalTLS lets a reload change or renew the certificate without rebinding.
type optionalTLS struct {
	net.Listener
	config *atomic.Pointer[tls.Config]
}

func (o optionalTLS) Accept() (net.Conn, error) {
	conn, err := o.Listener.Accept()
	if config := o.config.Load(); err == nil && config != nil {
		return tls.Server(conn, config), nil
	}
	return conn, err
}
