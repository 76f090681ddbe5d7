package run

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/store"
	"github.com/holdfast/holdfast/ipc"
)

func TestTheSameKeyGivesTheSameRun(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	request := b.request(`task "a" { command = "echo a >>ran" }`)
	request.Key = "release/1.0"
	replies := make([]Started, 10)
	var callers sync.WaitGroup
	for i := range replies {
		callers.Go(func() { replies[i], _ = b.Start(request, "") })
	}
	callers.Wait()
	for _, reply := range replies {
		if reply.Run != replies[0].Run || reply.Warning != "" {
			t.Fatalf("the replies are %+v", replies)
		}
	}
	b.reach(replies[0].Run, ledger.RunCompleted)
	b.request(`task "a" { command = "echo edited >>ran" }`)
	if again, err := b.Start(request, ""); err != nil || again.Created || again.Warning == "" {
		t.Errorf("after an edit the key gave %+v, %v", again, err)
	}
	b.wantFile("ran", "a")
}

func TestPurgeSparesLiveRuns(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	ended := b.run(`task "a" { command = ["true"] }`)
	b.reach(ended, ledger.RunCompleted)
	live := b.run(askThenUse)
	b.reach(live, ledger.RunWaiting)

	_, err := b.Purge(PurgeRequest{Runs: []string{ended, live}})
	b.wantRefusal(err, ipc.KindConflict)
	if purged, err := b.Purge(PurgeRequest{OlderThan: ipc.Duration(time.Hour)}); err != nil || len(purged.Runs) != 0 {
		t.Errorf("a purge of old runs gave %+v, %v", purged, err)
	}
	if purged, err := b.Purge(PurgeRequest{}); err != nil || fmt.Sprint(purged.Runs) != "["+ended+"]" {
		t.Errorf("a purge of all gave %+v, %v", purged, err)
	}
	if _, err := os.Stat(b.outputDir(ended)); err == nil {
		t.Error("the output is left")
	}
	b.reach(live, ledger.RunWaiting)
}

func TestARunNamedTwiceIsPurgedOnce(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	id := b.run(`task "a" { command = ["true"] }`)
	b.reach(id, ledger.RunCompleted)
	if purged, err := b.Purge(PurgeRequest{Runs: []string{id, id}}); err != nil || len(purged.Runs) != 1 {
		t.Errorf("the purge gave %+v, %v", purged, err)
	}
}

// plant stores a run that is suspended on one callback.
func (b *bench) plant(id, key string, expires time.Time) ledger.Run {
	run := b.ledger.Run(id)
	b.must(errors.Join(
		run.Header().Create(ledger.Header{Key: key}),
		run.Suspension(1).Create(ledger.Suspension{Awaits: []ledger.Ticket{{ID: id + "-c", Expires: expires}}}),
	))
	if key != "" {
		b.must(b.ledger.Lookup(key).Create(ledger.Lookup{Run: id}))
	}
	return run
}

func (b *bench) wantStored(folder string, want ...string) {
	b.t.Helper()
	synctest.Wait()
	if got, _ := b.store.List(folder); fmt.Sprint(got) != fmt.Sprint(want) {
		b.t.Errorf("%s has %q; want %q", folder, got, want)
	}
}

func TestRetention(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t)
		b.Close()
		b.plant("live", "", time.Time{})
		b.must(b.plant("old", "key", time.Time{}).End().Create(ledger.End{Time: time.Now(), State: ledger.RunCompleted}))
		b.must(b.plant("young", "", time.Time{}).End().Create(ledger.End{Time: time.Now().Add(30 * time.Minute), State: ledger.RunFailed}))
		b.restart()
		time.Sleep(time.Hour - time.Second)
		b.wantStored("runs", "live", "old", "young")
		time.Sleep(time.Second)
		b.wantStored("runs", "live", "young")
		b.wantStored("keys")
		b.SetRetention(time.Minute)
		b.wantStored("runs", "live")
	})
}

func TestAPurgeCanBeCutShortAnywhere(t *testing.T) {
	const deletions = 3 // key, header, the rest
	for point := range deletions {
		synctest.Test(t, func(t *testing.T) {
			b := newBench(t)
			b.Close()
			run := b.plant(randomName(), "key", time.Time{})
			b.must(run.End().Create(ledger.End{Time: time.Now(), State: ledger.RunCompleted}))
			b.restart()
			left := point
			<-b.store.crashAt(false, func(string) bool { left--; return left < 0 })
			hasKey, _ := b.ledger.Lookup("key").Exists()
			if standing, err := run.Standing(); err == nil && !standing.State.Ended() || err != nil && hasKey {
				t.Errorf("cut at %d: the run is %q, %v, and its key exists: %v", point, standing.State, err, hasKey)
			}
			b.restart()
			b.wantStored("runs")
			b.wantStored("keys")
		})
	}
}

type countingStore struct {
	store.Store
	lists atomic.Int64
}

func (s *countingStore) List(folder string) ([]string, error) {
	s.lists.Add(1)
	return s.Store.List(folder)
}

func TestWaitingRunsCostNothingAtRest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const runs, day = 10_000, 24 * time.Hour
		b := newBench(t)
		b.Close()
		for i := range runs {
			b.plant(fmt.Sprint("r", i), "", time.Now().Add(7*day))
		}
		counter := &countingStore{Store: b.store}
		b.options.Store = counter
		before := runtime.NumGoroutine()
		b.restart()
		time.Sleep(6 * day)
		if grown := runtime.NumGoroutine() - before; grown > 10 || counter.lists.Load() != runs+1 {
			t.Errorf("%d more goroutines and %d listings; want one look at each run", grown, counter.lists.Load())
		}
	})
}
