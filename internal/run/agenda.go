package run

import (
	"sync"
	"time"
)

// agenda is the sweeper's list of runs to look at, now or later. A run that
// waits costs it one timer, or nothing if it has no deadline.
type agenda struct {
	ready signal

	mu     sync.Mutex
	due    []string
	isDue  map[string]bool
	alarms map[string]*time.Timer
}

func newAgenda() *agenda {
	return &agenda{ready: newSignal(), isDue: map[string]bool{}, alarms: map[string]*time.Timer{}}
}

// add makes a run due now, in place of its alarm.
func (a *agenda) add(id string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.disarm(id)
	if !a.isDue[id] {
		a.isDue[id], a.due = true, append(a.due, id)
	}
	a.ready.raise()
}

// addAfter makes a run due later, in place of its alarm.
func (a *agenda) addAfter(id string, delay time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.disarm(id)
	a.alarms[id] = time.AfterFunc(delay, func() { a.add(id) })
}

func (a *agenda) next() (id string, ok bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(a.due) == 0 {
		a.due, a.isDue = nil, map[string]bool{} // give back what a full sweep took
		return "", false
	}
	id, a.due = a.due[0], a.due[1:]
	delete(a.isDue, id)
	return id, true
}

func (a *agenda) close() {
	a.mu.Lock()
	defer a.mu.Unlock()
	for id := range a.alarms {
		a.disarm(id)
	}
}

func (a *agenda) disarm(id string) {
	if alarm := a.alarms[id]; alarm != nil {
		alarm.Stop()
		delete(a.alarms, id)
	}
}
