// Package sleep waits for a span of time, unless a context ends first.
package sleep

import (
	"context"
	"time"
)

// For returns once d has passed or ctx has ended. Its error is that of ctx, also
// if both have happened, so that a loop with no delay still ends.
func For(ctx context.Context, d time.Duration) error {
	UnlessWoken(ctx, d, nil)
	return ctx.Err()
}

// UnlessWoken returns once d has passed, ctx has ended, or it has received from wake.
func UnlessWoken(ctx context.Context, d time.Duration, wake <-chan struct{}) {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-wake:
	case <-ctx.Done():
	}
}
