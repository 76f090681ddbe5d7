package supervisor

import (
	"encoding/json"
	"fmt"
	"sync"
	"testing"

	"github.com/anishathalye/porcupine"

	"github.com/holdfast/holdfast/internal/dev/check"
)

// fact is something that happened to an ID of a fleet: in etcd, on a host, or as
// the answer to a claim.
type fact struct {
	kind       factKind
	host       string
	generation uint64
}

type factKind string

const (
	keyWritten factKind = "etcd has it as held by"
	keyDeleted factKind = "etcd frees it from"
	restored   factKind = "etcd is restored"
	granted    factKind = "a claim is granted to"
	refused    factKind = "a claim is refused for"
	born       factKind = "a process is born on"
	died       factKind = "a process ends on"
)

// tenure is the model's state of one ID.
type tenure struct {
	owner, runsOn string
	processes     int
	generation    uint64
	// restored leaves only the promise itself to check.
	restored bool
}

func (t tenure) step(f fact) (legal bool, next tenure) {
	switch f.kind {
	case keyWritten:
		legal, t.owner = t.owner == "" || t.owner == f.host, f.host
	case keyDeleted:
		legal, t.owner = t.processes == 0, ""
	case restored:
		t.restored = true
	case granted:
		legal, t.generation = t.owner == f.host && f.generation > t.generation, f.generation
	case refused:
		legal = t.owner == f.host
	case born:
		if t.processes > 0 && t.runsOn != f.host {
			return false, t
		}
		legal, t.runsOn, t.processes = t.owner == f.host, f.host, t.processes+1
	case died:
		legal, t.processes = true, t.processes-1
	}
	return legal || t.restored, t
}

// history has the facts of each ID, on a clock that only counts.
type history struct {
	mu    sync.Mutex
	ticks int64
	facts map[string][]porcupine.Operation
}

func (h *history) now() int64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.ticks++
	return h.ticks
}

// since records what took effect at some time from then until now.
func (h *history) since(then int64, id string, f fact) {
	now := h.now()
	h.mu.Lock()
	defer h.mu.Unlock()
	h.facts[id] = append(h.facts[id], porcupine.Operation{Input: f, Call: then, Return: now})
}

func (h *history) claimChanged(id, before, after string) {
	kind, value := keyWritten, after
	if after == "" {
		kind, value = keyDeleted, before
	}
	h.since(h.now(), id, fact{kind: kind, host: holderIn(value)})
}

func holderIn(claim string) string {
	var value struct{ Host string }
	_ = json.Unmarshal([]byte(claim), &value) // no host fits no model
	return value.Host
}

// judge describes the history of an ID that no order of its facts makes legal.
func (h *history) judge() (illegal string) {
	model := porcupine.Model{
		Init: func() any { return tenure{} },
		Step: func(state, input, _ any) (bool, any) { return state.(tenure).step(input.(fact)) },
	}
	for id, facts := range h.facts {
		if !porcupine.CheckOperations(model, facts) {
			for _, op := range facts {
				illegal += fmt.Sprintf("%s: %d-%d %v\n", id, op.Call, op.Return, op.Input)
			}
		}
	}
	return illegal
}

func TestTheFleetsModelRejectsWhatItShould(t *testing.T) {
	on := func(kind factKind, host string) fact { return fact{kind, host, 1} }
	for name, facts := range map[string][]fact{
		"an expiry":           {on(keyWritten, "a"), on(born, "a"), on(keyDeleted, "a")},
		"an overwrite":        {on(keyWritten, "a"), on(keyWritten, "b")},
		"no claim":            {on(born, "a")},
		"a false answer":      {on(keyWritten, "a"), on(refused, "b")},
		"the same generation": {on(keyWritten, "a"), on(granted, "a"), on(granted, "a")},
		"two after a restore": {on(restored, ""), on(born, "a"), on(born, "b")},
	} {
		h := &history{facts: map[string][]porcupine.Operation{}}
		for _, f := range facts {
			check.Same(t, "the verdict before the end of "+name, h.judge(), "")
			h.since(h.now(), "id", f)
		}
		check.Same(t, name+" is rejected", h.judge() != "", true)
	}
}
