package ipc

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log"
	"math"
	"net"
	"net/http"
	"strconv"
	"time"

	"github.com/holdfast/holdfast/internal/base/httpjson"
	"github.com/holdfast/holdfast/internal/base/version"
)

// Backend is what a Server asks. A supervisor.Supervisor is one.
type Backend interface {
	Ensure(context.Context, EnsureRequest) (Result, error)
	Start(context.Context, EnsureRequest) (Result, error)
	Restart(context.Context, EnsureRequest) (Result, error)
	Stop(ctx context.Context, id string) (Result, error)
	Resolve(context.Context, ResolveRequest) (Result, error)
	Attach(ctx context.Context, id string, pid int) (Result, error)
	Status(ids ...string) ([]Entry, error)
	Prune(ids ...string) ([]string, error)
}

// fullBackend is what a Backend may do besides. A supervisor.Supervisor does.
type fullBackend interface {
	AttachWith(ctx context.Context, id string, pid int, scope string, queue bool) (Result, error)
	PruneSome(PruneRequest) ([]string, error)
	AddUsage([]Entry)
}

var errBasicBackend = &Error{KindInvalid, "this server does not offer that option"}

// ServerConfig sets up a Server.
type ServerConfig struct {
	Backend Backend
	// Daemon is reported in every status.
	Daemon Daemon
	// Access, if set, lets in the members of a group.
	Access Access
	// Metrics, if set, serves /metrics.
	Metrics Handler
	// Wake, if set, serves /v1/wake/{id}. Members of the group may call it.
	Wake Handler
	// Gateway, if set, serves /v1/gateway, and is told the caller's pid. Members of the group may call it.
	Gateway func(w http.ResponseWriter, r *http.Request, pid int) error
}

// Server serves the API on Unix sockets. The peer's credentials decide what it may do.
type Server struct {
	config ServerConfig
	// A caller only ever sees the routes of its own role.
	owners, members *http.ServeMux
	patterns        []string
	// Members have a server of their own, because its limits are not the owners'.
	ownerHTTP, memberHTTP *http.Server

	identify func(net.Conn) peer
	seats    seats
	refusals refusals
}

// NewServer returns a Server with the routes of the backend.
func NewServer(config ServerConfig) *Server {
	s := &Server{config: config, owners: http.NewServeMux(), members: http.NewServeMux(), identify: identify}
	s.ownerHTTP, s.memberHTTP = s.newHTTP(httpjson.MaxBody), s.newHTTP(memberRequestBytes) // a status may name many IDs
	s.memberHTTP.ReadTimeout, s.memberHTTP.IdleTimeout = memberTransferTime, memberIdleTime
	backend := config.Backend
	s.Handle("POST /v1/ensure", post(fromCaller(backend.Ensure)))
	s.Handle("POST /v1/start", post(fromCaller(backend.Start)))
	s.Handle("POST /v1/restart", post(fromCaller(backend.Restart)))
	s.Handle("POST /v1/resolve", post(backend.Resolve))
	s.Handle("POST /v1/stop", post(func(ctx context.Context, request idRequest) (Result, error) {
		return backend.Stop(ctx, request.ID)
	}))
	s.Handle("POST /v1/exec", post(s.exec))
	s.Handle("POST /v1/prune", post(s.prune))
	s.Handle("GET /v1/status", s.status)
	if config.Metrics != nil {
		s.Handle("GET /metrics", config.Metrics)
	}
	if config.Wake != nil {
		s.Handle("GET /v1/wake/{id}", config.Wake)
		s.members.Handle("GET /v1/wake/{id}", config.Wake)
	}
	if config.Gateway != nil {
		line := Handler(func(w http.ResponseWriter, r *http.Request) error {
			return config.Gateway(w, r, peerOf(r.Context()).pid)
		})
		s.Handle("GET /v1/gateway", line)
		s.members.Handle("GET /v1/gateway", line)
	}
	s.owners.Handle("/", Handler(func(_ http.ResponseWriter, r *http.Request) error {
		return &Error{KindNotFound, "there is no route " + r.Method + " " + r.URL.EscapedPath()}
	}))
	s.routeMembers()
	return s
}

func (s *Server) newHTTP(maxHeaderBytes int) *http.Server {
	return &http.Server{
		Handler: Handler(s.authorize),
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			return context.WithValue(ctx, peerKey{}, conn.(*admitted).caller)
		},
		MaxHeaderBytes: maxHeaderBytes,
		ErrorLog:       log.New(io.Discard, "", 0),
	}
}

// Handle adds a route, in the syntax of http.ServeMux, for the daemon's own
// user and root. It must be called before Serve.
func (s *Server) Handle(pattern string, handler Handler) {
	s.owners.Handle(pattern, handler)
	s.patterns = append(s.patterns, pattern)
}

// Routes lists the patterns that the Server handles.
func (s *Server) Routes() []string { return s.patterns }

// Serve serves a Unix listener until Shutdown, and then returns nil.
func (s *Server) Serve(listener net.Listener) error {
	if err := s.ownerHTTP.Serve(gate{&spareListener{Listener: listener}, s}); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// Shutdown closes the listeners, and lets requests finish until ctx ends.
func (s *Server) Shutdown(ctx context.Context) {
	for _, server := range []*http.Server{s.ownerHTTP, s.memberHTTP} {
		if server.Shutdown(ctx) != nil {
			_ = server.Close()
		}
	}
}

type execRequest struct {
	ID    string `json:"id"`
	Scope string `json:"scope,omitempty"`
	// Wait queues for the ID, for at most Timeout if that is set.
	Wait    bool     `json:"wait,omitempty"`
	Timeout Duration `json:"timeout,omitempty"`
}

func (s *Server) exec(ctx context.Context, request execRequest) (Result, error) {
	pid := peerOf(ctx).pid
	if !request.Wait && request.Scope == "" {
		return s.config.Backend.Attach(ctx, request.ID, pid)
	}
	full, ok := s.config.Backend.(fullBackend)
	if !ok {
		return Result{}, errBasicBackend
	}
	patience, cancel := context.WithTimeout(ctx, cmp.Or(time.Duration(request.Timeout), math.MaxInt64))
	defer cancel()
	result, err := full.AttachWith(patience, request.ID, pid, request.Scope, request.Wait)
	if errors.Is(err, context.DeadlineExceeded) {
		return full.AttachWith(ctx, request.ID, pid, request.Scope, false) // which names the holder, or finds that it is the caller
	}
	return result, err
}

func (s *Server) prune(_ context.Context, request PruneRequest) (pruned idList, err error) {
	if request.OlderThan == 0 && !request.DryRun {
		pruned.IDs, err = s.config.Backend.Prune(request.IDs...)
	} else if full, ok := s.config.Backend.(fullBackend); ok {
		pruned.IDs, err = full.PruneSome(request)
	} else {
		err = errBasicBackend
	}
	return pruned, err
}

func (s *Server) status(w http.ResponseWriter, r *http.Request) error {
	query := r.URL.Query()
	usage, err := strconv.ParseBool(cmp.Or(query.Get("usage"), "false"))
	if err != nil {
		return &Error{KindInvalid, "usage must be true or false"}
	}
	entries, err := s.config.Backend.Status(query["id"]...)
	if err != nil {
		return err
	}
	if full, ok := s.config.Backend.(fullBackend); ok && usage {
		full.AddUsage(entries)
	}
	httpjson.Write(w, http.StatusOK, Status{&s.config.Daemon, entries})
	return nil
}

func fromCaller(call func(context.Context, EnsureRequest) (Result, error)) func(context.Context, EnsureRequest) (Result, error) {
	return func(ctx context.Context, request EnsureRequest) (Result, error) {
		request.CallerPID = peerOf(ctx).pid
		return call(ctx, request)
	}
}

func post[Request, Reply any](call func(context.Context, Request) (Reply, error)) Handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		request, err := httpjson.Read[Request](r, httpjson.MaxBody)
		if err != nil {
			return err
		}
		reply, err := call(r.Context(), request)
		if err == nil {
			httpjson.Write(w, http.StatusOK, reply)
		}
		return err
	}
}

func writeError(w http.ResponseWriter, reply *Error) {
	w.Header().Set(versionHeader, version.String())
	httpjson.Write(w, reply.Kind.httpStatus(), errorBody{reply})
}
