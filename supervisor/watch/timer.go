package watch

import (
	"context"
	"time"
)

// after rings once d has passed. If the process has asked for more time since
// then, it rings margin after the end of that.
func (w Watch) after(d time.Duration, since time.Time, margin time.Duration) watcher {
	return func(ctx context.Context) error {
		for left := d; left > 0; left = time.Until(w.Extension(since).Add(margin)) {
			if err := w.wait(ctx, left); err != nil || w.Extension == nil {
				return err
			}
		}
		return nil
	}
}

// retrying tries a failing watcher again, after a longer pause each time, until ctx ends.
func (w Watch) retrying(look watcher) watcher {
	return func(ctx context.Context) error {
		for pause := 20 * time.Millisecond; ; pause = min(2*pause, time.Second) {
			err := catchPanic(func() error { return look(ctx) })
			if err == nil || w.wait(ctx, pause) != nil {
				return err
			}
		}
	}
}

func (w Watch) wait(ctx context.Context, d time.Duration) error {
	if w.Timer != nil {
		return w.Timer(ctx, d)
	}
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
