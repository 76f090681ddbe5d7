package daemon

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"net/http"
	"strconv"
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

func (d *daemon) serveLogs(w http.ResponseWriter, r *http.Request) error {
	query := r.URL.Query()
	id, err := ident.Parse(query.Get("id"))
	if err != nil {
		return invalid(err.Error())
	}
	lines := output.AllLines
	if text := query.Get("lines"); text != "" {
		if lines, err = strconv.Atoi(text); err != nil || lines < 0 {
			return invalid("lines must be a whole number, 0 or more")
		}
	}
	stamped, err := strconv.ParseBool(cmp.Or(query.Get("timestamps"), "false"))
	if err != nil {
		return invalid("timestamps must be true or false")
	}
	since, err := duration.Since(query.Get("since"), time.Now())
	if err != nil {
		return invalid(err.Error())
	}
	return d.stream(w, r, "text/plain; charset=utf-8", func(ctx context.Context, w io.Writer, follow bool) error {
		if err := output.CopyTimed(ctx, w, d.Dir.Output(id), lines, follow, since, stamped); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return NoOutput(d.Dir, id)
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

func (d *daemon) serveEvents(w http.ResponseWriter, r *http.Request) (err error) {
	id := r.URL.Query().Get("id")
	if id != "" {
		if id, err = ident.Parse(id); err != nil {
			return invalid(err.Error())
		}
	}
	return d.stream(w, r, "application/x-ndjson", func(ctx context.Context, w io.Writer, follow bool) error {
		return history.Read(ctx, d.Dir.History(), id, follow, func(event ipc.Event) error { return httpjson.Encode(w, event) })
	})
}
