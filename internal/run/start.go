package run

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/holdfast/holdfast/internal/lang/eval"
	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/store"
	"github.com/holdfast/holdfast/ipc"
)

// DefaultMaxParallel is generous because tasks mostly wait for something else.
const DefaultMaxParallel = 64

const maxKey = 1024

// Request asks for a run.
type Request struct {
	// Path is absolute. The daemon reads it, since a flow may outgrow a request.
	Path string `json:"path"`
	// With has the absolute paths of more files of the flow.
	With []string          `json:"with,omitempty"`
	Vars map[string]string `json:"vars,omitempty"`
	// Values sets variables as JSON of their own types. Vars wins over it.
	Values map[string]json.RawMessage `json:"values,omitempty"`
	Labels map[string]string          `json:"labels,omitempty"`
	// Key makes the request repeatable: the same key gives the same run.
	Key string `json:"key,omitempty"`
	// RequestID is a random text that does the same for one request, and is not shown.
	RequestID string `json:"request_id,omitempty"`
	// Exclusive is a name whose runs take turns.
	Exclusive string `json:"exclusive,omitempty"`
	// Expires is the age at which the run is cancelled.
	Expires     ipc.Duration `json:"expires,omitempty"`
	MaxParallel int          `json:"max_parallel,omitempty"`
	FailFast    bool         `json:"fail_fast,omitempty"`
	// Environ and Umask are as in ipc.Spec.
	Environ []byte `json:"environ,omitempty"`
	Umask   string `json:"umask,omitempty"`
}

func (r Request) check() error {
	for _, path := range append([]string{r.Path}, r.With...) {
		if !filepath.IsAbs(path) {
			return fmt.Errorf("path %.200q must be the absolute path of a flow", path)
		}
	}
	switch {
	case r.MaxParallel < 0:
		return fmt.Errorf("max_parallel is %d: it must be at least 1", r.MaxParallel)
	case len(r.Key) > maxKey:
		return fmt.Errorf("the key is %d bytes long: the limit is %d", len(r.Key), maxKey)
	}
	for name, value := range r.Values {
		if nestsTooDeep(value) {
			return fmt.Errorf("the value of %.80q is nested past the limit of %d levels", name, maxDepth)
		}
	}
	if r.Exclusive != "" {
		if err := CheckExclusive(r.Exclusive); err != nil {
			return err
		}
	}
	_, err := spec.ParseUmask(r.Umask)
	return cmp.Or(err, checkLabels(r.Labels), checkRequestID(r.RequestID))
}

// Started answers a request for a run.
type Started struct {
	Run string `json:"run"`
	// Created is false if another request made the run: one with the same key, or an earlier retry.
	Created bool   `json:"created"`
	Handle  string `json:"handle,omitempty"`
	Warning string `json:"warning,omitempty"`
}

// Start freezes a flow and begins to run it. The run is durable on return.
// Traceparent is the W3C header of the request, if it had one.
func (e *Engine) Start(request Request, traceparent string) (Started, error) {
	if err := request.check(); err != nil {
		return Started{}, refuse.With(ipc.KindInvalid, "cannot start a run: %v", err)
	}
	run := e.runFor(request.RequestID)
	// A request that comes again is answered even if its files have changed since.
	if started, err := e.answerAgain(run); !errors.Is(err, store.ErrNotFound) {
		return started, err
	}
	sources, err := flow.Read(request.Path, request.With...)
	if err != nil {
		return Started{}, refuse.With(ipc.KindInvalid, "%v", err)
	}
	sources.Values = request.Values
	graph, err := flow.Compile(sources, request.Vars)
	if err != nil {
		return Started{}, refuse.With(ipc.KindInvalid, "%v", err)
	}
	snapshot := ledger.Snapshot{
		Sources: sources, Vars: request.Vars, Environ: withoutCallback(request.Environ), Umask: request.Umask,
		MaxParallel: cmp.Or(request.MaxParallel, DefaultMaxParallel), FailFast: request.FailFast,
		Exclusive: request.Exclusive, Lifetime: time.Duration(request.Expires),
	}
	describe(&snapshot, graph)

	if request.Key != "" {
		e.keys.Lock()
		defer e.keys.Unlock()
		if started, err := e.rejoin(request.Key, snapshot); !errors.Is(err, store.ErrNotFound) {
			return started, err
		}
	}
	header := ledger.Header{Path: request.Path, With: request.With, Key: request.Key, Labels: request.Labels, TraceID: requestTrace(traceparent)}
	header.Warning = e.warnOfOwnQueue(request.Exclusive, request.Environ)
	return e.create(run, graph, snapshot, header)
}

// withoutCallback keeps the token of a task that starts a flow out of the store.
func withoutCallback(environ []byte) (kept []byte) {
	for entry := range bytes.SplitAfterSeq(environ, []byte{0}) {
		if name, _, _ := strings.Cut(string(entry), "="); name != EnvCallbackToken && name != envCallbackID && name != envCallbackURL {
			kept = append(kept, entry...)
		}
	}
	return kept
}

// rejoin returns the run that has key, or store.ErrNotFound once the key is free.
func (e *Engine) rejoin(key string, wanted ledger.Snapshot) (Started, error) {
	lookup, err := e.ledger.Lookup(key).Get()
	if err != nil {
		return Started{}, err
	}
	run := e.ledger.Run(lookup.Run)
	header, err := run.Header().Get()
	if errors.Is(err, store.ErrNotFound) {
		// A crash came between the lookup and the header, so nothing ran.
		return Started{}, cmp.Or(e.ledger.Lookup(key).Delete(), store.ErrNotFound)
	} else if err != nil && !errors.Is(err, ledger.ErrDamaged) {
		return Started{}, err
	}
	started := Started{Run: run.ID, Handle: header.Handle}
	switch frozen, err := run.Snapshot().Get(); {
	case err != nil: // following the run reports that
	case !maps.Equal(frozen.Vars, wanted.Vars) || !sameFlow(frozen.Sources, wanted.Sources):
		started.Warning = fmt.Sprintf("the key belongs to run %s, which began with other files or variables; use a new key to run these", run.ID)
	case frozen.Exclusive != wanted.Exclusive || frozen.Lifetime != wanted.Lifetime:
		started.Warning = fmt.Sprintf("the key belongs to run %s, which keeps the --exclusive and --expires that it began with", run.ID)
	}
	return started, nil
}

func sameFlow(a, b flow.Sources) bool {
	sameText := func(a, b hclfile.Source) bool { return bytes.Equal(a.Content, b.Content) }
	return slices.EqualFunc(a.Files, b.Files, sameText) && fingerprint(a.Values) == fingerprint(b.Values) && maps.EqualFunc(a.Children, b.Children, sameFlow)
}

// thaw compiles a run's frozen flow.
func thaw(ctx context.Context, run ledger.Run) (ledger.Snapshot, *flow.Graph, error) {
	snapshot, err := run.Snapshot().Get()
	if errors.Is(err, store.ErrNotFound) || err == nil && snapshot.MaxParallel < 1 {
		err = fmt.Errorf("cannot read the snapshot: %w", ledger.ErrDamaged)
	}
	if err != nil {
		return snapshot, nil, err
	}
	graph, err := compile(ctx, snapshot)
	if ctx.Err() != nil {
		return snapshot, nil, shuttingDown()
	} else if err != nil {
		return snapshot, nil, fmt.Errorf("cannot compile the snapshot: %w: %w", ledger.ErrDamaged, err)
	}
	return snapshot, graph, nil
}

// compile gives up waiting when ctx ends, since a large flow takes seconds.
func compile(ctx context.Context, snapshot ledger.Snapshot) (*flow.Graph, error) {
	return eval.Detach(ctx, func() (*flow.Graph, error) { return flow.Compile(snapshot.Sources, snapshot.Vars) })
}

// describe lets a run be shown without compiling it.
func describe(snapshot *ledger.Snapshot, graph *flow.Graph) {
	for _, step := range graph.Steps {
		snapshot.Outline = append(snapshot.Outline, ledger.Label{
			Name: step.Name, Kind: step.Kind, Commandless: step.Dispatches || step.Child != "", Sensitive: step.Sensitive, GivesSecret: step.GivesSecret,
		})
	}
	snapshot.NewKeys = hasNewKeys(snapshot.Sources)
	snapshot.Secrets = slices.Compact(slices.Sorted(slices.Values(slices.Concat(snapshot.Secrets, graph.Secrets))))
}
