package supervisor

import (
	"context"
	"errors"
	"fmt"
	"sync"
)

// watchGroup runs watchers, and makes sure that none outlives the watch.
type watchGroup struct {
	parent, ctx context.Context
	cancel      context.CancelFunc
	running     sync.WaitGroup
}

func newWatchGroup(parent context.Context) *watchGroup {
	ctx, cancel := context.WithCancel(parent)
	return &watchGroup{parent: parent, ctx: ctx, cancel: cancel}
}

func (g *watchGroup) start(look watcher) <-chan observation {
	report := make(chan observation, 1)
	g.running.Go(func() { report <- look.safely(g.ctx) })
	return report
}

func (g *watchGroup) cancelled() bool { return g.parent.Err() != nil }

func (g *watchGroup) stop() {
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

func (look watcher) safely(ctx context.Context) (seen observation) {
	seen.err = catchPanic(func() error {
		seen = look(ctx)
		return seen.err
	})
	return seen
}
