package task

import (
	"context"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/sys/fswatch"
	"github.com/holdfast/holdfast/ipc"
)

// The shim writes its last line just before it exits, and would be named as the leftover.
func TestAWriteToTheStatusDoesNotCutTheGraceShort(t *testing.T) {
	watcher, err := fswatch.Shared()
	check.NoError(t, err)
	job := Job{Files: Files(filepath.Join(t.TempDir(), "a"))}
	file, err := os.Create(job.Files.status())
	check.NoError(t, err)
	defer file.Close()
	_, err = file.WriteString(lineEnded + "\n" + lineExit + "0\n")
	check.NoError(t, err)

	ctx, named := context.WithCancel(t.Context())
	m := &minder{Runner: Runner{Watcher: watcher}, job: job, watch: Watch{Held: func(string) { named() }}}
	m.entry.Store(&ipc.Entry{State: ipc.StateRunning, PID: os.Getpid()})
	go func() {
		for ; ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
			_, _ = file.WriteString(".")
		}
	}()
	began := time.Now()
	m.awaitCauseToStop(ctx)
	// One grace comes before the first look, and one after the command is seen to have ended.
	if took := time.Since(began); took < 2*leftoverGrace {
		t.Errorf("a leftover was named after %s", took)
	}
}
