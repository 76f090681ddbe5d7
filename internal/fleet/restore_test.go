package fleet

import (
	"fmt"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/release"
)

// A host that was no longer awaited would be believed to hold what the backup
// says, and the ID's real holder would stop its process.
func TestAHostIsAwaitedUntilItHasLookedAtWhatARestoreBroughtBack(t *testing.T) {
	scenario(t, func(w world) {
		a, b := w.node("a"), w.node("b")
		a.expect("moved", "runs")
		backup := w.etcd.Backup()
		time.Sleep(time.Minute)
		a.end("moved")
		b.expect("moved", "runs")

		looked := make(chan struct{})
		a.Close()
		w.etcd.Restore(backup)
		a.Attend(Local{Survey: a.survey, Review: func(id string) error {
			select {
			case <-looked:
				a.Release(id, release.Exited)
			case <-w.Context().Done():
			}
			return w.Context().Err()
		}})
		time.Sleep(5 * time.Second)
		b.expect("new", "frozen")

		close(looked)
		time.Sleep(4 * time.Second)
		check.Same(w, "the holder, and what it has stopped", fmt.Sprint(w.holder("moved"), b.stops()), "b[]")
		b.expect("new", "runs")
	})
}
