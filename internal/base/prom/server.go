package prom

import (
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"
)

// The limits on a scraper, which may be anyone.
const (
	maxConnections = 32
	maxHeaderBytes = 16 << 10
	readTimeout    = 10 * time.Second
	writeTimeout   = time.Minute
	idleTimeout    = 5 * time.Minute
)

// Server serves GET /metrics, and nothing else, on at most one TCP address.
type Server struct {
	fill func(*Page)
	// filling lets a crowd of scrapers take no more than one processor.
	filling chan struct{}

	mu      sync.Mutex
	address string
	socket  net.Listener
	server  *http.Server
}

// NewServer returns a server that does not listen yet. It calls fill for each scrape.
func NewServer(fill func(*Page)) *Server {
	return &Server{fill: fill, filling: make(chan struct{}, 1)}
}

// Move makes the server listen on address, or nowhere if that is empty. After an
// error it goes on as it was.
func (s *Server) Move(address string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	previous := s.address
	switch address {
	case previous:
		return nil
	case "":
		s.stop()
		return nil
	}
	err := s.listen(address)
	if err == nil || previous == "" || port(address) != port(previous) {
		return err
	}
	// Our own socket may be in the way, as 127.0.0.1:80 is of :80.
	s.stop()
	if err := s.listen(address); err != nil {
		return errors.Join(err, s.listen(previous))
	}
	return nil
}

func port(address string) string {
	_, port, _ := net.SplitHostPort(address) // One that is malformed has no port to share.
	return port
}

// Address is where the server listens, or empty.
func (s *Server) Address() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.socket == nil {
		return ""
	}
	return s.socket.Addr().String()
}

// Close stops listening, and cuts any scrape.
func (s *Server) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stop()
}

// listen gives up the old address only once it has the new one.
func (s *Server) listen(address string) error {
	socket, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	s.stop()
	routes := http.NewServeMux()
	routes.HandleFunc("GET /metrics", s.scrape)
	server := &http.Server{
		Handler: routes, ConnState: new(scrapers).track, MaxHeaderBytes: maxHeaderBytes,
		ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: idleTimeout,
		ErrorLog: log.New(io.Discard, "", 0), // Strangers must not fill the log.
	}
	s.address = address
	s.socket = socket
	s.server = server
	go func() { _ = server.Serve(socket) }() // It outlasts a lack of descriptors, and ends when it is closed.
	return nil
}

func (s *Server) stop() {
	if s.server == nil {
		return
	}
	_ = s.server.Close()
	_ = s.socket.Close() // Serve may not have begun.
	s.address = ""
	s.socket = nil
	s.server = nil
}

// scrape holds nothing while it sends, so a slow reader delays nobody else.
func (s *Server) scrape(w http.ResponseWriter, r *http.Request) {
	select {
	case s.filling <- struct{}{}:
	default:
		// Only a scraper that has to wait is dropped for seeming to have left, since a half-close looks the same.
		select {
		case s.filling <- struct{}{}:
		case <-r.Context().Done():
			panic(http.ErrAbortHandler)
		}
	}
	var page Page
	s.fill(&page)
	<-s.filling
	page.Send(w)
}

// scrapers bounds the open connections. The one that has been quiet for longest
// makes room, so those that say nothing cannot keep a real scraper out.
type scrapers struct {
	mu   sync.Mutex
	open []net.Conn
}

func (s *scrapers) track(conn net.Conn, state http.ConnState) {
	s.mu.Lock()
	defer s.mu.Unlock()
	at := slices.Index(s.open, conn)
	if at >= 0 {
		s.open = slices.Delete(s.open, at, at+1)
	}
	if state == http.StateNew || at >= 0 && state != http.StateClosed {
		s.open = append(s.open, conn)
	}
	if len(s.open) > maxConnections {
		_ = s.open[0].Close()
		s.open = slices.Delete(s.open, 0, 1)
	}
}
