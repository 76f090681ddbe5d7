package daemon

import (
	"runtime/debug"
	"sync"
	"time"
)

// trimmer gives memory back once a burst of work is over. A daemon at rest
// allocates nothing, so the runtime would keep the burst's garbage for minutes.
type trimmer struct {
	mu     sync.Mutex
	events int
	timer  *time.Timer
	// trim is debug.FreeOSMemory, except in a test.
	trim func()
}

const (
	// burst is enough events to be worth a collection.
	burst = 200
	lull  = time.Second
)

func (t *trimmer) noteEvent() {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch t.events++; {
	case t.events < burst:
	case t.timer == nil:
		t.timer = time.AfterFunc(lull, t.afterLull)
	default:
		t.timer.Reset(lull)
	}
}

func (t *trimmer) afterLull() {
	t.mu.Lock()
	t.events = 0
	t.mu.Unlock()
	t.trim()
}

func newTrimmer() *trimmer { return &trimmer{trim: debug.FreeOSMemory} }
