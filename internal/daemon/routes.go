package daemon

import (
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"strconv"

	"github.com/holdfast/holdfast/internal/base/httpjson"
	"github.com/holdfast/holdfast/internal/base/version"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor"
)

func (d *daemon) newServer() *ipc.Server {
	server := ipc.NewServer(ipc.ServerConfig{
		Backend: backend{d.supervisor, d},
		Daemon:  ipc.Daemon{PID: os.Getpid(), Version: version.String(), Tracking: d.supervisor.Tracking(), Config: d.Config},
		Access:  &d.services,
		Metrics: d.serveMetrics,
		Wake:    d.serveWake,
		Gateway: d.gateways.Serve,
	})
	server.Handle("GET /v1/logs", d.serveLogs)
	server.Handle("GET /v1/events", d.serveEvents)
	server.Handle("GET /v1/facilities", d.serveFacilities)
	server.Handle("POST /v1/reload", d.serveReload)
	server.Handle("POST /v1/shutdown", d.serveShutdown)
	d.routeKeys(server)
	d.routeFleet(server)
	return server
}

// backend is the supervisor, with what only the daemon knows added to its answers.
type backend struct {
	*supervisor.Supervisor
	d *daemon
}

func (b backend) Ensure(ctx context.Context, request ipc.EnsureRequest) (ipc.Result, error) {
	result, err := b.Supervisor.Ensure(ctx, request)
	if err == nil {
		b.d.metrics.answered(result)
	}
	return b.explain(request, result, err)
}

func (b backend) Start(ctx context.Context, request ipc.EnsureRequest) (ipc.Result, error) {
	result, err := b.Supervisor.Start(ctx, request)
	return b.explain(request, result, err)
}

func (b backend) Restart(ctx context.Context, request ipc.EnsureRequest) (ipc.Result, error) {
	result, err := b.Supervisor.Restart(ctx, request)
	return b.explain(request, result, err)
}

func (b backend) Status(ids ...string) ([]ipc.Entry, error) {
	entries, err := b.Supervisor.Status(ids...)
	if len(ids) > 0 {
		b.AddWhereabouts(b.d.ctx, entries)
	}
	return entries, err
}

func (b backend) explain(request ipc.EnsureRequest, result ipc.Result, err error) (ipc.Result, error) {
	// A command that came with its caller's environment is held to that caller's traits instead.
	if result.Spawned && request.Environ == nil && result.Warning == "" {
		result.Warning = b.d.inherited
	}
	return b.d.services.explain(request, result, err)
}

func (d *daemon) serveReload(w http.ResponseWriter, _ *http.Request) error {
	reloaded, err := d.reload()
	if err == nil {
		httpjson.Write(w, http.StatusOK, reloaded)
	}
	return err
}

func (d *daemon) serveFacilities(w http.ResponseWriter, _ *http.Request) error {
	httpjson.Write(w, http.StatusOK, host.TryFacilities(string(d.Dir)))
	return nil
}

// ShutdownRequest asks the daemon to leave.
type ShutdownRequest struct {
	// StopAll stops every child first. Orders are kept.
	StopAll bool `json:"stop_all,omitempty"`
}

// Farewell answers a shutdown, just before the daemon exits.
type Farewell struct {
	PID int `json:"pid"`
	// Retained lists the IDs that could not be seen to stop.
	Retained []ipc.Result `json:"retained"`
}

func (d *daemon) serveShutdown(w http.ResponseWriter, r *http.Request) (err error) {
	var request ShutdownRequest
	if r.ContentLength != 0 {
		if request, err = httpjson.Read[ShutdownRequest](r, httpjson.MaxBody); err != nil {
			return err
		}
	}
	farewell := Farewell{PID: os.Getpid(), Retained: []ipc.Result{}}
	if request.StopAll || d.stopsOnExit() {
		farewell.Retained = append(farewell.Retained, d.stopAll()...)
	}
	httpjson.Write(w, http.StatusOK, farewell)
	d.leave(errors.New("asked to shut down"))
	return nil
}

// stream serves a route that may be followed, until the caller or the daemon leaves.
func (d *daemon) stream(w http.ResponseWriter, r *http.Request, contentType string, write func(context.Context, io.Writer, bool) error) (err error) {
	var follow bool
	if text := r.URL.Query().Get("follow"); text != "" {
		if follow, err = strconv.ParseBool(text); err != nil {
			return invalid("follow must be true or false")
		}
	}
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	defer context.AfterFunc(d.ctx, cancel)()
	w.Header().Set("Content-Type", contentType)
	body := &streamBody{w: w, flush: follow}
	if follow {
		_, _ = body.Write(nil) // sends the headers
	}
	if err := write(ctx, body, follow); err != nil && !body.begun {
		return err
	} else if err != nil {
		panic(http.ErrAbortHandler) // the only way left to say that the body is cut short
	}
	return nil
}

type streamBody struct {
	w            http.ResponseWriter
	flush, begun bool
}

func (b *streamBody) Write(data []byte) (int, error) {
	b.begun = true
	n, err := b.w.Write(data)
	if err == nil && b.flush {
		err = http.NewResponseController(b.w).Flush()
	}
	return n, err
}

func invalid(message string) error { return &ipc.Error{Kind: ipc.KindInvalid, Message: message} }
