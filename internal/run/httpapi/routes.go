// Package httpapi serves runs over HTTP: every route on the control socket, and
// those of callbacks and handles over TCP.
package httpapi

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/holdfast/holdfast/internal/base/httpjson"
	"github.com/holdfast/holdfast/internal/base/text"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/run"
	"github.com/holdfast/holdfast/internal/run/task"
	"github.com/holdfast/holdfast/ipc"
)

const (
	callbackRoute = "POST /v1/callbacks/{callback}"
	handleRoute   = "GET /v1/handles/{handle}"
)

// Register passes each route to handle, which must admit only the daemon's owner.
func Register(handle func(pattern string, handler ipc.Handler), engine *run.Engine) {
	handle("POST /v1/runs", withBody(func(r *http.Request, request run.Request) (run.Started, error) {
		return engine.Start(request, r.Header.Get("Traceparent"))
	}))
	handle("GET /v1/runs", replying(func(r *http.Request) (run.Listing, error) {
		return engine.List(run.Filter{Labels: r.URL.Query()["label"], States: r.URL.Query()["state"]})
	}))
	handle("POST /v1/runs/purge", withBody(func(_ *http.Request, request run.PurgeRequest) (run.Purged, error) {
		return engine.Purge(request)
	}))
	handle("GET /v1/runs/{run}", replying(func(r *http.Request) (run.Detail, error) { return engine.Show(r.PathValue("run")) }))
	handle("GET /v1/runs/{run}/watch", watch(engine))
	handle("GET /v1/runs/{run}/logs", logs(engine))
	handle("GET /v1/runs/{run}/graph", graph(engine))
	handle("POST /v1/runs/{run}/cancel", cancel(engine))
	handle("POST /v1/runs/{run}/retry", retry(engine))
	handle(callbackRoute, callback(engine))
	handle(handleRoute, glimpse(engine))
	handle("POST /v1/wait", withBody(func(r *http.Request, request run.WaitRequest) (run.Waited, error) {
		return engine.Wait(r.Context(), request)
	}))
}

func replying[Reply any](answer func(*http.Request) (Reply, error)) ipc.Handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		reply, err := answer(r)
		if err == nil {
			httpjson.Write(w, http.StatusOK, reply)
		}
		return err
	}
}

func withBody[Request, Reply any](answer func(*http.Request, Request) (Reply, error)) ipc.Handler {
	return replying(func(r *http.Request) (reply Reply, err error) {
		request, err := httpjson.Read[Request](r, httpjson.MaxBody)
		if err != nil {
			return reply, err
		}
		return answer(r, request)
	})
}

func cancel(engine *run.Engine) ipc.Handler {
	return replying(func(r *http.Request) (run.Summary, error) {
		text := r.URL.Query().Get("force")
		force, err := strconv.ParseBool(cmp.Or(text, "false"))
		if err != nil {
			return run.Summary{}, refuse.With(ipc.KindInvalid, "force %.40q is neither true nor false", text)
		}
		return engine.Cancel(r.PathValue("run"), force)
	})
}

// retry takes no body, or one with other fields, as it did before it had options.
func retry(engine *run.Engine) ipc.Handler {
	return replying(func(r *http.Request) (run.Started, error) {
		var request run.RetryRequest
		if err := json.NewDecoder(io.LimitReader(r.Body, httpjson.MaxBody)).Decode(&request); err != nil && !errors.Is(err, io.EOF) {
			return run.Started{}, &httpjson.BodyError{Message: "malformed JSON in the request body: " + err.Error()}
		}
		return engine.Retry(r.PathValue("run"), request, r.Header.Get("Traceparent"))
	})
}

func glimpse(engine Public) ipc.Handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		w.Header().Set("Cache-Control", "no-store")
		return replying(func(r *http.Request) (run.Glimpse, error) { return engine.Glimpse(r.PathValue("handle")) })(w, r)
	}
}

// Public is the part of the engine that a token or a handle reaches.
type Public interface {
	Glimpse(handle string) (run.Glimpse, error)
	Complete(id, token string, read func() (run.Answer, error)) (run.Receipt, error)
}

func callback(engine Public) ipc.Handler {
	return replying(func(r *http.Request) (run.Receipt, error) {
		scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		if !strings.EqualFold(scheme, "Bearer") {
			token = ""
		}
		return engine.Complete(r.PathValue("callback"), strings.TrimSpace(token), func() (run.Answer, error) {
			return readAnswer(r)
		})
	})
}

// readAnswer takes JSON in whatever encoding a task's result may have.
func readAnswer(r *http.Request) (run.Answer, error) {
	if r.ContentLength <= task.MaxResult {
		body, err := io.ReadAll(io.LimitReader(r.Body, task.MaxResult+1))
		if err != nil {
			return run.Answer{}, &httpjson.BodyError{Message: "cannot read the request body: " + err.Error()}
		}
		if len(body) <= task.MaxResult {
			if body, err = text.JSON(body); err != nil {
				return run.Answer{}, &httpjson.BodyError{Message: "malformed JSON in the request body: " + err.Error()}
			}
		}
		r.Body = io.NopCloser(bytes.NewReader(body))
	}
	return httpjson.Read[run.Answer](r, task.MaxResult)
}

func watch(engine *run.Engine) ipc.Handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		streaming := false
		err := engine.Watch(r.Context(), r.PathValue("run"), func(updates []run.Update) error {
			if !streaming {
				streaming = true
				w.Header().Set("Content-Type", "application/jsonl")
			}
			for _, update := range updates {
				if err := httpjson.Encode(w, update); err != nil {
					return err
				}
			}
			return http.NewResponseController(w).Flush()
		})
		if streaming {
			return nil // a watcher that asks again is told what went wrong
		}
		return err
	}
}

func logs(engine *run.Engine) ipc.Handler {
	return replying(func(r *http.Request) (run.Logs, error) {
		query := r.URL.Query()
		attempt, err := strconv.Atoi(cmp.Or(query.Get("attempt"), "0"))
		if err != nil {
			return run.Logs{}, refuse.With(ipc.KindInvalid, "attempt %.40q is not a number", query.Get("attempt"))
		}
		return engine.Logs(r.Context(), r.PathValue("run"), query.Get("step"), attempt)
	})
}

func graph(engine *run.Engine) ipc.Handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		drawing, err := engine.Draw(r.PathValue("run"), cmp.Or(r.URL.Query().Get("format"), "dot"))
		if err == nil {
			w.Header().Set("Content-Type", "text/plain; charset=utf-8")
			_, _ = io.WriteString(w, drawing)
		}
		return err
	}
}
