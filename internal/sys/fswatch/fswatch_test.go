package fswatch

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/fsnotify/fsnotify"
)

func watcher(t *testing.T) *Watcher {
	w, err := open()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = w.inotify.Close() })
	return w
}

func TestAWatchOutlastsAnotherOfTheSameDirectory(t *testing.T) {
	w, dir := watcher(t), t.TempDir()
	_, cancelFirst, _ := w.Signal(dir)
	changed, cancel, ok := w.Signal(dir)
	defer cancel()
	cancelFirst()
	if err := os.WriteFile(filepath.Join(dir, "file"), nil, 0o600); err != nil || !ok {
		t.Fatal(ok, err)
	}
	<-changed
	if _, _, ok := w.Signal(filepath.Join(dir, "missing")); ok {
		t.Error("a missing directory is said to be watched")
	}
}

func TestAnOverflowMakesEveryoneLookAgain(t *testing.T) {
	w := watcher(t)
	changed, cancel, _ := w.Signal(t.TempDir())
	defer cancel()
	for range 3 { // and errors keep being drained
		w.inotify.Errors <- fsnotify.ErrEventOverflow
		<-changed
	}
}
