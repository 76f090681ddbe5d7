package history

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/holdfast/holdfast/ipc"
)

func appendNumbered(t *testing.T, w *Writer, from, to int) {
	for n := from; n <= to; n++ {
		if err := w.Append(ipc.Event{Type: "test", ID: "a", PID: n}); err != nil {
			t.Fatal(err)
		}
	}
}

func numbers(ctx context.Context, t *testing.T, path, id string, follow bool) (got []int) {
	err := Read(ctx, path, Query{ID: id, Follow: follow}, func(event ipc.Event) error {
		got = append(got, event.PID)
		return nil
	})
	if err != nil {
		t.Error(err)
	}
	return got
}

func consecutive(got []int, last int) bool {
	for i, n := range got {
		if n != last-len(got)+1+i {
			return false
		}
	}
	return len(got) > 0
}

func TestItIsBoundedAndKeepsTheNewest(t *testing.T) {
	path := filepath.Join(t.TempDir(), "events")
	w := NewWriter(path, 1000)
	defer w.Close()
	appendNumbered(t, w, 1, 500)
	if got := numbers(t.Context(), t, path, "a", false); !consecutive(got, 500) || len(got) < 10 || len(got) > 30 {
		t.Errorf("got %v", got)
	}
	if got := numbers(t.Context(), t, path, "b", false); got != nil {
		t.Errorf("another ID has %v", got)
	}
}

func TestATornLineCostsOnlyItself(t *testing.T) {
	path := filepath.Join(t.TempDir(), "events")
	const version1 = `{"version":1,"time":"2026-12-20T02:00:00Z","type":"lock.released","id":"a","observation":"ready","pid":1}` + "\n"
	if err := os.WriteFile(path, []byte(version1+version1[:50]), 0o600); err != nil {
		t.Fatal(err)
	}
	w := NewWriter(path, FileLimit)
	defer w.Close()
	appendNumbered(t, w, 2, 3)
	if got := numbers(t.Context(), t, path, "", false); !slices.Equal(got, []int{1, 2, 3}) {
		t.Errorf("got %v", got)
	}
}

func TestAFollowerSeesEachEventOnceThroughRotations(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "events")
		ctx, cancel := context.WithCancel(t.Context())
		followed := make(chan []int)
		go func() { followed <- numbers(ctx, t, path, "", true) }()
		for n := 0; n < 200; n += 5 {
			w := NewWriter(path, 1000) // as after a restart
			appendNumbered(t, w, n+1, n+5)
			w.Close()
			time.Sleep(2 * followPause)
		}
		cancel()
		if got := <-followed; !consecutive(got, 200) || len(got) != 200 {
			t.Errorf("got %v", got)
		}
	})
}
