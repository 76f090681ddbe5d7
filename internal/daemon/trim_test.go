package daemon

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
)

func TestMemoryIsTrimmedOnceAfterEachBurst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var trims atomic.Int32
		trimmer := &trimmer{trim: func() { trims.Add(1) }}
		after := func(events int, pause time.Duration) int32 {
			for range events {
				trimmer.noteEvent()
				time.Sleep(lull / 2)
			}
			time.Sleep(pause)
			return trims.Load()
		}
		check.Same(t, "the trims during a burst", after(3*burst, 0), 0)
		check.Same(t, "the trims after it", after(0, time.Hour), 1)
		check.Same(t, "the trims after a few more events", after(burst-1, time.Hour), 1)
		check.Same(t, "the trims once those add up", after(1, time.Hour), 2)
	})
}
