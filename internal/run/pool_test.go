package run

import (
	"os"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/store"
)

// mostAtOnce reads a file in which each task wrote + as it began and - as it ended.
func (b *bench) mostAtOnce(tasks int) (most int) {
	b.t.Helper()
	marks, now := b.read("ran"), 0
	check.Same(b.t, "the number of marks", len(marks), 2*tasks)
	for _, mark := range marks {
		now += map[string]int{"+": 1, "-": -1}[mark]
		most = max(most, now)
	}
	return most
}

func (b *bench) child(name, steps string) {
	b.t.Helper()
	b.must(os.Rename(b.request(steps).Path, b.path(name)))
}

func TestTheLimitCoversAWholeFamily(t *testing.T) {
	t.Parallel()
	const work = `task "t" {{ for_each = [1, 2] ;; command = "echo + >>ran; sleep 0.02; echo - >>ran" }}` + "\n"
	for _, limit := range []int{1, 3} {
		b := newBench(t)
		b.child("leaf.hcl", "parallel = false\n"+work)
		b.child("middle.hcl", work+`task "c" {{ for_each = [1, 2] ;; flow = "leaf.hcl" }}`)
		request := b.request(`task "c" {{ for_each = [1, 2, 3] ;; flow = "middle.hcl" }}` + "\n" + work)
		request.MaxParallel = limit
		b.completes(b.start(request))
		if most := b.mostAtOnce(20); most > limit {
			t.Errorf("%d tasks ran at once under a limit of %d", most, limit)
		}
	}
}

func TestTheLimitCountsTasksThatAnEarlierDaemonLeft(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	b.child("hog.hcl", `task "t" {{ for_each = [1, 2] ;; command = "exec sleep 600" }}`)
	b.child("late.hcl", askThenUse)
	b.fifos("go")
	request := b.request(`
		task "late" { flow = "late.hcl" }
		task "pause" { command = "read line <go" }
		task "hog" {{ flow = "hog.hcl" ;; depends_on = [task.pause] }}`)
	request.MaxParallel = 2
	id := b.start(request)
	late := stepOf(b.until(id, func(detail Detail) bool { return stepOf(detail, "late").State == ledger.Waiting }), "late").Child
	b.write("go", "\n")
	hog := stepOf(b.until(id, func(detail Detail) bool { return stepOf(detail, "hog").Child != "" }), "hog").Child
	b.until(hog, func(detail Detail) bool { return detail.Steps[1].State == ledger.Running })

	// In the next engine the hog has no turn until the other child has had one.
	b.Close()
	_, err := b.answer(b.read("asked"), ledger.ResultCompleted, `"x"`)
	b.must(err)
	stalled := &stallingStore{Store: b.store, key: "runs/" + hog + "/cancellation.forced", until: make(chan struct{})}
	b.options.Store = stalled
	b.restart()
	detail := b.until(late, func(detail Detail) bool { return stepOf(detail, "ask").State == ledger.Succeeded })
	close(stalled.until)
	check.Same(t, "the state of the third task", stepOf(detail, "use").State, ledger.Pending)

	b.cancel(hog)
	b.completes(late)
}

// stallingStore holds up each look at one key.
type stallingStore struct {
	store.Store
	key   string
	until chan struct{}
}

func (s *stallingStore) Exists(key string) (bool, error) {
	if key == s.key {
		<-s.until
	}
	return s.Store.Exists(key)
}
