package supervisor

import (
	"context"
	"sync"

	"github.com/holdfast/holdfast/ipc"
)

var errClosing = &ipc.Error{Kind: ipc.KindUnavailable, Message: "the daemon is shutting down: try again, and the next one takes over"}

// workers counts the goroutines that Close waits for.
type workers struct {
	// ctx ends when Close begins.
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu       sync.Mutex
	draining bool
}

func newWorkers() *workers {
	ctx, cancel := context.WithCancel(context.Background())
	return &workers{ctx: ctx, cancel: cancel}
}

// admit counts one piece of work, unless shutdown has begun. If it returns true, done must follow.
func (w *workers) admit() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.draining {
		w.running.Add(1)
	}
	return !w.draining
}

func (w *workers) done() { w.running.Done() }

// start runs job in the background, unless shutdown has begun.
func (w *workers) start(job func(context.Context)) bool {
	admitted := w.admit()
	if admitted {
		go func() {
			defer w.done()
			job(w.ctx)
		}()
	}
	return admitted
}

// drain refuses new work from now on.
func (w *workers) drain() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.draining = true
}

func (w *workers) drained() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.draining
}

func (w *workers) close() {
	w.drain()
	w.cancel()
	w.running.Wait()
}
