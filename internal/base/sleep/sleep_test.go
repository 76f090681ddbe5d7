package sleep_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/internal/dev/check"
)

func TestWhatEndsASleep(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		check.NoError(t, sleep.For(ctx, time.Second))
		check.Same(t, "the time after a whole sleep", time.Since(began), time.Second)

		wake := make(chan struct{})
		time.AfterFunc(time.Second, func() { close(wake) })
		sleep.UnlessWoken(ctx, time.Hour, wake)
		check.Same(t, "the time after it was woken", time.Since(began), 2*time.Second)

		check.Same(t, "the error", sleep.For(ctx, time.Hour), context.DeadlineExceeded)
		check.Same(t, "the time after the context has ended", time.Since(began), time.Minute)
		for range 100 {
			check.Same(t, "the error with no delay", sleep.For(ctx, 0), context.DeadlineExceeded)
		}
	})
}
