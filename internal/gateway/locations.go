package gateway

import (
	"sync"
	"unique"
)

// maxLocations is how many IDs a gateway is sure to remember the hosts of. It keeps at most twice as many.
const maxLocations = 50_000

// locations has the gateway of each ID that was found on another host. It has no
// time limit, since nothing else can tell where an ID is while etcd is away, and a
// stale one costs only a hop. The zero value is empty.
type locations struct {
	mu sync.Mutex
	// An ID that is used moves to recent. Once that is full it replaces older.
	recent, older map[string]unique.Handle[string]
	// failing has the gateways that gave no answer when they were last tried.
	failing map[string]struct{}
}

// recall returns "" for an ID that is not known to be on another host.
func (l *locations) recall(id string) (gateway string, failing bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	found, known := l.recent[id]
	if !known {
		found, known = l.older[id]
		if !known {
			return "", false
		}
		l.store(id, found)
	}
	_, failing = l.failing[found.Value()]
	return found.Value(), failing
}

func (l *locations) remember(id, gateway string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.store(id, unique.Make(gateway))
}

// store needs mu held.
func (l *locations) store(id string, gateway unique.Handle[string]) {
	if l.recent == nil || len(l.recent) >= maxLocations {
		l.older, l.recent = l.recent, map[string]unique.Handle[string]{}
	}
	l.recent[id] = gateway
}

// forget leaves a location that another request has learnt since.
func (l *locations) forget(id, gateway string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	found, known := l.recent[id]
	if !known {
		found, known = l.older[id]
	}
	if known && found.Value() == gateway {
		delete(l.recent, id)
		delete(l.older, id)
	}
}

// noteTry records whether a gateway has answered.
func (l *locations) noteTry(gateway string, answered bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if answered {
		delete(l.failing, gateway)
		return
	}
	if l.failing == nil {
		l.failing = map[string]struct{}{}
	}
	l.failing[gateway] = struct{}{}
}
