package run

import (
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/store"
	"github.com/holdfast/holdfast/ipc"
)

// The limits on a run's labels.
const (
	maxLabels     = 64
	maxLabelBytes = 256
)

func checkLabels(labels map[string]string) error {
	if len(labels) > maxLabels {
		return fmt.Errorf("there are %d labels: the limit is %d", len(labels), maxLabels)
	}
	for name, value := range labels {
		if name == "" || strings.Contains(name, "=") || max(len(name), len(value)) > maxLabelBytes || strings.ContainsFunc(name+value, unicode.IsControl) {
			return fmt.Errorf("bad label %.60q: it needs a name without =, and name and value have at most %d bytes each and no control character", name, maxLabelBytes)
		}
	}
	return nil
}

// Filter selects the runs that have all of Labels and any of States.
type Filter struct {
	// Labels are written K=V.
	Labels, States []string
}

func (f Filter) check() error {
	for _, label := range f.Labels {
		if strings.Index(label, "=") < 1 {
			return refuse.With(ipc.KindInvalid, "bad label %.80q: write K=V", label)
		}
	}
	for _, state := range f.States {
		if s := ledger.RunState(state); !s.Ended() && s != ledger.RunRunning && s != ledger.RunWaiting && s != ledger.RunResumable {
			return refuse.With(ipc.KindInvalid, "unknown state %.40q: use running, waiting, resumable, completed, failed or cancelled", state)
		}
	}
	return nil
}

func (f Filter) admits(summary Summary) bool {
	lacks := func(label string) bool {
		name, want, _ := strings.Cut(label, "=")
		value, has := summary.Labels[name]
		return !has || value != want
	}
	return !slices.ContainsFunc(f.Labels, lacks) && (len(f.States) == 0 || slices.Contains(f.States, string(summary.State)))
}

// Listing is some runs, oldest first.
type Listing struct {
	Runs []Summary `json:"runs"`
}

// List lists runs. One that cannot be read is listed with its problem.
func (e *Engine) List(filter Filter) (Listing, error) {
	if err := filter.check(); err != nil {
		return Listing{}, err
	}
	ids, err := e.ledger.Runs()
	if err != nil {
		return Listing{}, fmt.Errorf("cannot list the runs: %w", err)
	}
	runs := []Summary{}
	for _, id := range ids {
		run := e.ledger.Run(id)
		standing, err := run.Standing()
		if errors.Is(err, store.ErrNotFound) {
			continue
		} else if err != nil {
			standing = ledger.Standing{State: ledger.RunWaiting, End: ledger.End{Error: err.Error()}}
		}
		if summary := summarize(run, standing); filter.admits(summary) {
			runs = append(runs, summary)
		}
	}
	slices.SortStableFunc(runs, func(a, b Summary) int { return a.Created.Compare(b.Created) })
	return Listing{runs}, nil
}

// byTrace returns the run that a trace ID began or resumed, and any other name
// as it is. Of several runs it takes the newest that is not a child of another.
func (e *Engine) byTrace(name string) (string, error) {
	if raw, err := hex.DecodeString(name); err != nil || len(raw) != traceBytes {
		return name, nil
	}
	all, err := e.List(Filter{})
	if err != nil {
		return "", err
	}
	found, inTrace := "", map[string]bool{}
	for _, summary := range all.Runs {
		has := summary.TraceID == name
		for n := 1; n <= summary.suspensions; n++ {
			has = has || resumeTrace(summary.Run, n) == name
		}
		if inTrace[summary.Run] = has; has && !inTrace[summary.Parent] {
			found = summary.Run
		}
	}
	if found == "" {
		return "", refuse.With(ipc.KindNotFound, "no run has the trace ID %s: `holdfast flow list` shows those there are", name)
	}
	return found, nil
}
