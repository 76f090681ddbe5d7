package daemon

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/base/httpjson"
	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/state/history"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/output"
	"github.com/holdfast/holdfast/ipc"
)

const (
	plainText = "text/plain; charset=utf-8"
	jsonLines = "application/x-ndjson"
)

// selection is the parameters that the routes for logs and events share.
type selection struct {
	id, service string
	// lines is nil for all of them.
	lines *int
	since time.Time
}

func parseSelection(query url.Values) (s selection, err error) {
	switch id, service := query.Get("id"), query.Get("service"); {
	case id != "" && query.Has("service"):
		return s, invalid("service takes the place of id: give one or the other")
	case strings.Contains(service, "@"):
		return s, invalid("service takes a service's name, which is the part of an ID before the @")
	case query.Has("service"):
		s.service, err = ident.Parse(service)
	case id != "":
		s.id, err = ident.Parse(id)
	}
	if err != nil {
		return s, invalid(err.Error())
	}
	if text := query.Get("lines"); text != "" {
		lines, err := strconv.Atoi(text)
		if err != nil || lines < 0 {
			return s, invalid("lines must be a whole number, 0 or more")
		}
		s.lines = &lines
	}
	if s.since, err = duration.Since(query.Get("since"), time.Now()); err != nil {
		return s, invalid(err.Error())
	}
	return s, nil
}

func (d *daemon) serveLogs(w http.ResponseWriter, r *http.Request) error {
	query := r.URL.Query()
	wanted, err := parseSelection(query)
	if err != nil {
		return err
	}
	lines := *cmp.Or(wanted.lines, new(output.AllLines))
	stamped, err := strconv.ParseBool(cmp.Or(query.Get("timestamps"), "false"))
	if err != nil {
		return invalid("timestamps must be true or false")
	}
	switch format := cmp.Or(query.Get("format"), "text"); {
	case format != "text" && format != "json":
		return invalid("format must be text or json")
	case wanted.service != "":
		return d.serveServiceLogs(w, r, ServiceLogs{Dir: d.Dir, Service: wanted.service, Lines: lines, Since: wanted.since, Stamped: stamped, JSON: format == "json"})
	case wanted.id == "":
		return invalid("the ID is empty: give an id, or a service")
	case format == "json":
		return invalid("format=json needs a service: the output of one ID comes as it was written")
	}
	return d.stream(w, r, plainText, func(ctx context.Context, w io.Writer, follow bool) error {
		if err := output.CopyTimed(ctx, w, d.Dir.Output(wanted.id), lines, follow, wanted.since, stamped); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return NoOutput(d.Dir, wanted.id)
	})
}

func (d *daemon) serveServiceLogs(w http.ResponseWriter, r *http.Request, logs ServiceLogs) error {
	contentType := plainText
	if logs.JSON {
		contentType = jsonLines
	}
	return d.stream(w, r, contentType, func(ctx context.Context, w io.Writer, follow bool) error {
		logs.Follow = follow
		if !follow && d.services.known() && !d.services.Declared(logs.Service) {
			if outputs, err := Outputs(d.Dir, logs.Service); err == nil && len(outputs) == 0 {
				return &ipc.Error{Kind: ipc.KindUnknownID, Message: "unknown service " + strconv.Quote(logs.Service) + ": no file declares it and no ID has that name"}
			}
		}
		return logs.Copy(ctx, w)
	})
}

// NoOutput is the refusal for the logs of an ID that has none.
func NoOutput(dir places.Dir, id string) error {
	store, err := record.Open(dir)
	if err != nil {
		return err
	}
	stored, err := store.Load(id)
	why := "it has not been spawned, or was pruned; `holdfast status` lists the IDs"
	switch {
	case err != nil:
		return err
	case stored.Summary != nil && stored.Summary.Attached:
		why = "it ran through `holdfast exec`, whose output stays with the caller"
	case stored.Summary != nil && stored.Summary.Generation > 0:
		why = dir.Output(id) + " is missing, and is made again at its next start"
	}
	return &ipc.Error{Kind: ipc.KindUnknownID, Message: strconv.Quote(id) + " has no output: " + why}
}

func (d *daemon) serveEvents(w http.ResponseWriter, r *http.Request) error {
	wanted, err := parseSelection(r.URL.Query())
	if err != nil {
		return err
	}
	return d.stream(w, r, jsonLines, func(ctx context.Context, w io.Writer, follow bool) error {
		query := history.Query{ID: wanted.id, Service: wanted.service, Since: wanted.since, Last: wanted.lines, Follow: follow}
		return history.Read(ctx, d.Dir.History(), query, func(event ipc.Event) error { return httpjson.Encode(w, event) })
	})
}
