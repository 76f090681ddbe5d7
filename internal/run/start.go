package run

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"time"

	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/spec"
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
	Path string            `json:"path"`
	Vars map[string]string `json:"vars,omitempty"`
	// Key makes the request repeatable: the same key gives the same run.
	Key         string `json:"key,omitempty"`
	MaxParallel int    `json:"max_parallel,omitempty"`
	FailFast    bool   `json:"fail_fast,omitempty"`
	// Environ and Umask are as in ipc.Spec.
	Environ []byte `json:"environ,omitempty"`
	Umask   string `json:"umask,omitempty"`
}

func (r Request) check() error {
	switch {
	case !filepath.IsAbs(r.Path):
		return fmt.Errorf("path %.200q must be the absolute path of a flow", r.Path)
	case r.MaxParallel < 0:
		return fmt.Errorf("max_parallel is %d: it must be at least 1", r.MaxParallel)
	case len(r.Key) > maxKey:
		return fmt.Errorf("the key is %d bytes long: the limit is %d", len(r.Key), maxKey)
	}
	_, err := spec.ParseUmask(r.Umask)
	return err
}

// Started answers a request for a run.
type Started struct {
	Run string `json:"run"`
	// Created is false if the key already had a run.
	Created bool   `json:"created"`
	Warning string `json:"warning,omitempty"`
}

// Start freezes a flow and begins to run it. The run is durable on return.
// Traceparent is the W3C header of the request, if it had one.
func (e *Engine) Start(request Request, traceparent string) (Started, error) {
	if err := request.check(); err != nil {
		return Started{}, refuse(ipc.KindInvalid, "cannot start a run: %v", err)
	}
	sources, err := flow.Read(request.Path)
	if err != nil {
		return Started{}, refuse(ipc.KindInvalid, "%v", err)
	}
	graph, err := flow.Compile(sources, request.Vars)
	if err != nil {
		return Started{}, refuse(ipc.KindInvalid, "%v", err)
	}
	snapshot := ledger.Snapshot{
		Sources: sources, Vars: request.Vars, Environ: withoutCallback(request.Environ), Umask: request.Umask,
		MaxParallel: cmp.Or(request.MaxParallel, DefaultMaxParallel), FailFast: request.FailFast,
	}
	for _, step := range graph.Steps {
		snapshot.Outline = append(snapshot.Outline, ledger.Label{Name: step.Name, Kind: step.Kind})
	}

	if request.Key != "" {
		e.keys.Lock()
		defer e.keys.Unlock()
		if started, err := e.rejoin(request.Key, snapshot); !errors.Is(err, store.ErrNotFound) {
			return started, err
		}
	}
	return e.create(graph, snapshot, ledger.Header{Path: request.Path, Key: request.Key, TraceID: requestTrace(traceparent)})
}

// withoutCallback keeps the token of a task that starts a flow out of the store.
func withoutCallback(environ []byte) (kept []byte) {
	for entry := range bytes.SplitAfterSeq(environ, []byte{0}) {
		if !bytes.HasPrefix(entry, []byte(EnvCallbackToken+"=")) && !bytes.HasPrefix(entry, []byte(envCallbackID+"=")) {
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
	if exists, err := run.Header().Exists(); err != nil {
		return Started{}, err
	} else if !exists {
		// A crash came between the lookup and the header, so nothing ran.
		return Started{}, cmp.Or(e.ledger.Lookup(key).Delete(), store.ErrNotFound)
	}
	started := Started{Run: run.ID}
	sameText := func(a, b hclfile.Source) bool { return bytes.Equal(a.Content, b.Content) }
	if frozen, err := run.Snapshot().Get(); err == nil &&
		(!maps.Equal(frozen.Vars, wanted.Vars) || !slices.EqualFunc(frozen.Sources.Files, wanted.Sources.Files, sameText)) {
		started.Warning = fmt.Sprintf("the key belongs to run %s, which began with other files or variables; use a new key to run these", run.ID)
	}
	return started, nil
}

func (e *Engine) create(graph *flow.Graph, snapshot ledger.Snapshot, header ledger.Header) (Started, error) {
	d := e.newDriver(e.ledger.Run(randomName()), header.TraceID, 0)
	d.graph, d.snapshot = graph, snapshot
	// Enlisting first keeps the sweeper from taking a half-made run for debris.
	if err := e.enlist(d); err != nil {
		return Started{}, err
	}
	header.Created = time.Now()
	err := d.run.Snapshot().Create(snapshot)
	if err == nil && header.Key != "" {
		err = e.ledger.Lookup(header.Key).Create(ledger.Lookup{Run: d.run.ID})
	}
	if err == nil {
		err = d.run.Header().Create(header)
	}
	if err != nil {
		_ = e.erase(d.run)
		e.dismiss(d)
		return Started{}, fmt.Errorf("cannot record the run: %w", err)
	}
	e.emitRun(d.run.ID, "started", "trace "+header.TraceID)
	go d.drive()
	return Started{Run: d.run.ID, Created: true}, nil
}

// Retry begins a new run of a failed or cancelled one's frozen flow, in which
// the commands that succeeded give their results again without running. What
// only observes or ensures is done afresh, since the world may have moved.
func (e *Engine) Retry(id, traceparent string) (Started, error) {
	run, standing, err := e.find(id)
	switch {
	case err != nil:
		return Started{}, err
	case standing.State == ledger.RunCompleted:
		return Started{}, refuse(ipc.KindConflict, "cannot retry run %s: it completed; use `holdfast flow run` to run the flow again", id)
	case !standing.State.Ended():
		return Started{}, refuse(ipc.KindConflict, "cannot retry run %s: it is %s; wait for it, or cancel it first", id, standing.State)
	case standing.End.Error != "":
		return Started{}, refuse(ipc.KindConflict, "cannot retry run %s, since what it did is not known: %s", id, standing.End.Error)
	}
	header, headerErr := run.Header().Get()
	snapshot, graph, flowErr := thaw(run)
	history, historyErr := run.Replay()
	if err := cmp.Or(headerErr, flowErr, historyErr); err != nil {
		return Started{}, fmt.Errorf("cannot retry run %s: %w", id, err)
	}
	if snapshot.Reuse == nil {
		snapshot.Reuse = map[string]ledger.Output{}
	}
	for _, step := range graph.Steps {
		if past := history.Step(step.Name); past.State == ledger.Succeeded && past.Output != nil && !step.Ensures {
			output := *past.Output
			output.ReusedFrom = cmp.Or(output.ReusedFrom, id)
			snapshot.Reuse[step.Name] = output
		}
	}
	return e.create(graph, snapshot, ledger.Header{Path: header.Path, RetryOf: id, TraceID: requestTrace(traceparent)})
}

// thaw compiles a run's frozen flow.
func thaw(run ledger.Run) (ledger.Snapshot, *flow.Graph, error) {
	snapshot, err := run.Snapshot().Get()
	if errors.Is(err, store.ErrNotFound) || err == nil && snapshot.MaxParallel < 1 {
		err = fmt.Errorf("cannot read the snapshot: %w", ledger.ErrDamaged)
	}
	if err != nil {
		return snapshot, nil, err
	}
	graph, err := flow.Compile(snapshot.Sources, snapshot.Vars)
	if err != nil {
		return snapshot, nil, fmt.Errorf("cannot compile the snapshot: %w: %w", ledger.ErrDamaged, err)
	}
	return snapshot, graph, nil
}

// Cancel records the order to stop a run, which ends once its processes are seen
// gone. Cancelling a run that has ended changes nothing.
func (e *Engine) Cancel(id string) (Summary, error) {
	run, standing, err := e.find(id)
	if err != nil {
		return Summary{}, err
	}
	if !standing.State.Ended() {
		err := run.Cancellation().Create(ledger.Cancellation{Time: time.Now()})
		if err != nil && !errors.Is(err, store.ErrExists) {
			return Summary{}, fmt.Errorf("cannot cancel run %s: %w", id, err)
		}
		e.wake(id, "")
	}
	return summarize(run, standing), nil
}
