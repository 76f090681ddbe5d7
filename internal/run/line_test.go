package run

import (
	"errors"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/ipc"
)

const checkThenShip = `
	task "check" { command = "test -e mended" }
	task "ship" {{ command = "echo ship >>ran" ;; depends_on = [task.check] }}`

// atEachWrite plays a scene once for each write that it makes after it calls arm,
// with the store dying just before that write, and again just after it.
func atEachWrite(t *testing.T, scene func(b *bench, arm func() (crashed <-chan struct{}))) {
	for _, lands := range []bool{false, true} {
		for point, crashes := 0, true; crashes; point++ {
			b, left := newBench(t), point
			var crashed <-chan struct{}
			scene(b, func() <-chan struct{} {
				crashed = b.store.crashAt(lands, func(string) bool { left--; return left < 0 })
				return crashed
			})
			b.Close()
			if t.Failed() {
				t.Fatalf("that was at write %d, which landed: %v", point, lands)
			}
			select {
			case <-crashed:
			default:
				crashes = false
			}
		}
	}
}

// endOrCrash returns once the run has ended or the store has died.
func (b *bench) endOrCrash(id string, crashed <-chan struct{}) {
	changed := newSignal()
	defer b.subscribe(id, changed)()
	for over, _ := b.ledger.Run(id).Over(); !over; over, _ = b.ledger.Run(id).Over() {
		select {
		case <-crashed:
			return
		case <-changed:
		}
	}
}

func (b *bench) retry(id string, redo ...string) Started {
	b.t.Helper()
	started, err := b.Retry(id, RetryRequest{Redo: redo}, "")
	b.must(err)
	return started
}

func (b *bench) wantNoRetry(id string, redo []string, parts ...string) {
	b.t.Helper()
	_, err := b.Retry(id, RetryRequest{Redo: redo}, "")
	if b.wantRefusal(err, ipc.KindConflict); err != nil {
		check.Mentions(b.t, err.Error(), parts...)
	}
}

func (b *bench) failedRun(steps string) string {
	b.t.Helper()
	return b.reach(b.run(steps), ledger.RunFailed).Run
}

func (b *bench) wantRuns(want int) {
	b.t.Helper()
	listing, err := b.List(Filter{})
	b.must(err)
	check.Same(b.t, "the number of runs", len(listing.Runs), want)
}

func (b *bench) purgeRun(id string) {
	b.t.Helper()
	_, err := b.Purge(PurgeRequest{Runs: []string{id}})
	b.must(err)
}

func TestARequestThatComesAgainAfterAnyCrashMakesOneRun(t *testing.T) {
	t.Parallel()
	atEachWrite(t, func(b *bench, arm func() <-chan struct{}) {
		request := b.request(`task "a" { command = "echo a >>ran" }`)
		request.RequestID = randomName()
		crashed := arm()
		if _, err := b.Start(request, ""); err == nil {
			b.endOrCrash(IDFor(request.RequestID), crashed)
			b.must(os.Remove(request.Path))
		}
		b.restart()
		started, err := b.Start(request, "")
		b.must(err)
		check.Same(t, "the answer", started, Started{Run: IDFor(request.RequestID), Created: true, Handle: b.reach(started.Run, ledger.RunCompleted).Handle})
		b.wantFile("ran", "a")
		b.wantRuns(1)
	})
}

func TestARetryThatComesAgainAfterAnyCrashIsNotRetried(t *testing.T) {
	t.Parallel()
	atEachWrite(t, func(b *bench, arm func() <-chan struct{}) {
		first := b.failedRun(`task "a" { command = "echo a >>ran; false" }`)
		request, crashed := RetryRequest{RequestID: randomName()}, arm()
		if started, err := b.Retry(first, request, ""); err == nil {
			b.endOrCrash(started.Run, crashed)
		}
		b.restart()
		started, err := b.Retry(first, request, "")
		b.must(err)
		b.reach(started.Run, ledger.RunFailed)
		b.wantFile("ran", "a", "a")
		b.wantRuns(2)
	})
}

func TestAnotherRetryAfterAnyCrashShipsOnce(t *testing.T) {
	t.Parallel()
	atEachWrite(t, func(b *bench, arm func() <-chan struct{}) {
		first := b.failedRun(checkThenShip)
		b.write("mended", "")
		crashed := arm()
		if started, err := b.Retry(first, RetryRequest{}, ""); err == nil {
			b.endOrCrash(started.Run, crashed)
		}
		b.restart()
		b.reach(b.retry(first).Run, ledger.RunCompleted)
		b.wantFile("ran", "ship")
	})
}

func TestARunHasOneLineOfRetries(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	first := b.failedRun(`
		task "check" { command = "test -e mended && read line <go" }
		task "ship" {{ command = "echo ship >>ran" ;; depends_on = [task.check] }}`)
	second := b.reach(b.retry(first).Run, ledger.RunFailed).Run

	b.fifos("go")
	b.write("mended", "")
	replies := make([]Started, 10)
	var callers sync.WaitGroup
	for i := range replies {
		callers.Go(func() { replies[i], _ = b.Retry([]string{first, second}[i%2], RetryRequest{}, "") })
	}
	callers.Wait()
	third := replies[0].Run
	if slices.ContainsFunc(replies, func(reply Started) bool { return reply.Run != third }) {
		t.Fatalf("the replies are %+v", replies)
	}
	b.wantNoRetry(first, []string{"f::ship"}, third, "is running")
	b.write("go", "\n")
	check.Same(t, "what the third goes on from", b.reach(third, ledger.RunCompleted).RetryOf, second)

	b.restart()
	if again := b.retry(first); again.Run != third || again.Created {
		t.Errorf("a retry after the end gave %+v", again)
	}
	b.wantFile("ran", "ship")
	fourth := b.reach(b.retry(first, "f::ship").Run, ledger.RunCompleted).Run
	b.wantFile("ran", "ship", "ship")
	check.Same(t, "the retries", asJSON(b.reach(first, ledger.RunFailed).Retries), asJSON([]string{second, third, fourth}))
	check.Same(t, "those of the third", asJSON(b.reach(third, ledger.RunCompleted).Retries), asJSON([]string{fourth}))
}

func TestNoPurgeLetsARetryShipAgain(t *testing.T) {
	t.Parallel()
	atEachWrite(t, func(b *bench, arm func() <-chan struct{}) {
		first := b.failedRun(checkThenShip)
		second := b.reach(b.retry(first).Run, ledger.RunFailed).Run
		b.write("mended", "")
		third := b.reach(b.retry(first).Run, ledger.RunCompleted).Run
		arm()
		for _, id := range []string{third, second} {
			_, _ = b.Purge(PurgeRequest{Runs: []string{id}}) // the crash cuts one short
		}
		b.restart()
		if started, err := b.Retry(first, RetryRequest{}, ""); err != nil {
			b.wantNoRetry(first, nil, third+" completed")
		} else {
			check.Same(t, "the answer", started.Run, third)
		}
		b.wantFile("ran", "ship")
	})
}

func TestALineOutlastsThePurgeOfItsMiddleAndItsEnd(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	first := b.failedRun(checkThenShip)
	second := b.reach(b.retry(first).Run, ledger.RunFailed).Run
	third := b.reach(b.retry(first).Run, ledger.RunFailed).Run
	b.purgeRun(second)
	b.restart()
	fourth := b.reach(b.retry(first).Run, ledger.RunFailed)
	check.Same(t, "what the fourth goes on from", fourth.RetryOf, third)

	b.purgeRun(fourth.Run)
	b.wantNoRetry(first, nil, fourth.Run, "--redo")
	b.write("mended", "")
	fifth := b.reach(b.retry(first, "f::check").Run, ledger.RunCompleted).Run
	check.Same(t, "the answer after that", b.retry(first).Run, fifth)
}

func TestTheRetriesOfAnEarlierReleaseAreInTheLine(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	first := b.failedRun(checkThenShip)
	second := b.reach(b.retry(first).Run, ledger.RunFailed).Run
	b.write("mended", "")
	third := b.reach(b.retry(first).Run, ledger.RunCompleted).Run
	b.Close()
	for _, id := range []string{second, third} {
		document := b.ledger.Run(id).Header()
		header, err := document.Get()
		header.Line, header.Retry = "", 0
		b.must(errors.Join(err, document.Delete(), document.Create(header)))
	}
	b.restart()
	check.Same(t, "the answer", b.retry(first).Run, third)
	fourth := b.reach(b.retry(second, "f::ship").Run, ledger.RunCompleted).Run
	b.restart()
	check.Same(t, "the answer after a redo", b.retry(first).Run, fourth)
}

func TestAChildAndItsParentShareTheirRetries(t *testing.T) {
	t.Parallel()
	for _, order := range []string{"child first", "parent first"} {
		t.Run(order, func(t *testing.T) {
			b := newBench(t)
			b.child("child.hcl", checkThenShip)
			parent := b.reach(b.run(`task "c" { flow = "child.hcl" }`), ledger.RunFailed)
			b.write("mended", "")
			ids := []string{parent.Steps[0].Child, parent.Run}
			if order == "parent first" {
				slices.Reverse(ids)
			}
			for _, id := range ids {
				b.reach(b.retry(id).Run, ledger.RunCompleted)
			}
			b.wantFile("ran", "ship")
		})
	}
}

func TestAChildIsNotRetriedBesideItsParent(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	b.child("child.hcl", checkThenShip)
	parent := b.run(`task "c" { flow = "child.hcl" }` + "\n" + askThenUse)
	child := stepOf(b.until(parent, func(detail Detail) bool { return stepOf(detail, "c").State == ledger.Failed }), "c").Child
	b.wantNoRetry(child, nil, "a part of run "+parent)
}

// A retry of a child by itself has no parent, but its line is still a part of the parent's.
func TestARetriedChildIsNotRetriedBesideItsParentsRetry(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	b.child("leaf.hcl", checkThenShip)
	b.child("middle.hcl", `task "c" { flow = "leaf.hcl" }`)
	request := b.request(`task "c" { flow = "middle.hcl" }`)
	request.Exclusive = "web"
	top := b.reach(b.start(request), ledger.RunFailed)
	middle := top.Steps[0].Child
	leaf := b.reach(middle, ledger.RunFailed).Steps[0].Child
	for _, id := range []string{leaf, middle} {
		b.reach(b.retry(id).Run, ledger.RunFailed)
	}
	holder := b.holder()
	b.write("mended", "")
	queued := b.retry(top.Run).Run
	for _, id := range []string{leaf, middle} {
		b.wantNoRetry(id, nil, "a part of run "+queued)
	}
	b.cancel(holder)
	b.reach(queued, ledger.RunCompleted)
	b.reach(b.retry(leaf).Run, ledger.RunCompleted)
	b.wantFile("ran", "ship")
}

func TestARetryDoesNotWarnOfARunThatNeverHadItsTurn(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	request := b.request(`task "build" { command = "true" }` + checkThenShip)
	request.Exclusive = "web"
	first := b.reach(b.start(request), ledger.RunFailed).Run
	holder := b.holder()
	idle := b.start(request)
	b.cancel(idle)
	b.reach(idle, ledger.RunCancelled)
	check.Mentions(t, b.retry(first).Warning, "run "+holder+" came after")
	b.cancel(holder)
}

func TestARetryDoesNotWarnOfAHandlerAfterWhichNothingIsReused(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	request := b.request("")
	b.write("flow.hcl", strings.NewReplacer("AFTER", "", "UNDOES", "false").Replace(verifyOrRollBack))
	first := b.reach(b.start(request), ledger.RunFailed).Run
	check.Same(t, "the warning", b.retry(first).Warning, "")
}

const switchThenVerify = `
	formula "switch" {
		task "flip" { command = "echo new >live" }
	}
	formula "warm" {
		task "up" {
			command    = "true"
			depends_on = [formula.switch.task.flip]
		}
	}
	formula "aside" {
		task "other" { command = "true" }
	}`

const verifyOrRollBack = `
	formula "verify" {
		AFTER
		task "smoke" { command = "test -e mended" }
	}
	formula "rollback" {
		after "verify" {
			condition = "failed"
			undoes    = UNDOES
		}
		task "back" { command = "echo old >live" }
	}`

func TestARetryWarnsOfWhatARollBackMayHaveTakenBack(t *testing.T) {
	t.Parallel()
	fill := func(after, undoes string) string {
		return strings.NewReplacer("AFTER", after, "UNDOES", undoes).Replace(verifyOrRollBack)
	}
	for name, rest := range map[string]string{
		"undoes":     fill("depends_on = [formula.warm]", "true"),
		"says not":   fill("depends_on = [formula.warm]", "false"),
		"in a child": "\nformula \"check\" {\ndepends_on = [formula.warm]\ntask \"t\" { flow = \"child.hcl\" }\n}",
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t)
			b.write("child.hcl", fill("", "true"))
			b.write("flow.hcl", switchThenVerify+rest)
			first := b.reach(b.start(Request{Path: b.path("flow.hcl")}), ledger.RunFailed).Run
			b.write("mended", "")
			const warning = "(warm, switch): if the handler rollback took any of that back, name it, as in --redo warm"
			second := b.retry(first)
			check.Mentions(t, second.Warning, warning)
			check.Mentions(t, b.reach(second.Run, ledger.RunCompleted).Warning, warning)
			check.Mentions(t, b.retry(first).Warning, warning)

			// No handler ran in the second, and the doubt still stands.
			third := b.retry(first, "warm")
			check.Mentions(t, third.Warning, "(switch)", "--redo switch")
			b.reach(third.Run, ledger.RunCompleted)
			b.wantFile("live", "old")
			fourth := b.retry(first, "switch")
			check.Same(t, "the warning once all is redone", fourth.Warning, "")
			b.reach(fourth.Run, ledger.RunCompleted)
			b.wantFile("live", "new")
		})
	}
}

func TestARetryKeepsItsNameAndItsLifetime(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	request := b.request(`task "build" { command = "true" }` + checkThenShip)
	request.Exclusive, request.Expires = "web", ipc.Duration(time.Hour)
	first := b.reach(b.start(request), ledger.RunFailed).Run
	holder := b.holder()
	b.write("mended", "")

	started := b.retry(first)
	check.Mentions(t, started.Warning, "run "+holder+" came after run "+first, "--redo")
	retry := b.wantQueued(started.Run, holder)
	check.Same(t, "its lifetime", retry.Expires.Sub(retry.Created), time.Hour)
	b.cancel(holder)
	b.reach(retry.Run, ledger.RunCompleted)
	check.Same(t, "the warning of a second retry", b.retry(first).Warning, started.Warning)
	later := b.holder()
	check.Mentions(t, b.retry(first).Warning, "run "+later+" came after run "+retry.Run)
}

func TestARetryWhoseHeaderIsDamagedIsStillInItsLine(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	first := b.failedRun(checkThenShip)
	b.write("mended", "")
	second := b.reach(b.retry(first).Run, ledger.RunCompleted).Run
	b.Close()
	key := "runs/" + second + "/header"
	b.must(errors.Join(b.store.Delete(key), b.store.Create(key, []byte("{"))))
	b.restart()
	b.wantNoRetry(first, nil, key)
	b.purgeRun(second)
	b.wantNoRetry(first, nil, second+" completed")
	b.wantFile("ran", "ship")
}
