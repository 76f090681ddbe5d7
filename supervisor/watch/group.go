package watch

import (
	"context"
	"errors"
	"fmt"
	"sync"
)

// watcher is a seam that blocks until it has seen something, or cannot see.
type watcher = func(context.Context) error

// group runs watchers, and makes sure that none outlives the watch.
type group struct {
	parent, ctx context.Context
	cancel      context.CancelFunc
	running     sync.WaitGroup
}

func newGroup(parent context.Context) *group {
	ctx, cancel := context.WithCancel(parent)
	return &group{parent: parent, ctx: ctx, cancel: cancel}
}

func (g *group) start(look watcher) <-chan error {
	report := make(chan error, 1)
	g.running.Go(func() { report <- catchPanic(func() error { return look(g.ctx) }) })
	return report
}

func (g *group) cancelled() bool { return g.parent.Err() != nil }

func (g *group) stop() {
	g.cancel()
	g.running.Wait()
}

var errPanic = errors.New("internal error")

// catchPanic turns a seam's panic into an error, so that it is handled like any
// other failure to observe.
func catchPanic(seam func() error) (err error) {
	defer func() {
		if value := recover(); value != nil {
			err = fmt.Errorf("%w: %v", errPanic, value)
		}
	}()
	return seam()
}
