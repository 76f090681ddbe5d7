package run

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/ipc"
)

const (
	handOn = `echo $HOLDFAST_CALLBACK_ID $HOLDFAST_CALLBACK_TOKEN >>asked`
	use    = `
		task "use" {{ command = "echo $RESULT >>used" ;; env = { RESULT = task.ask.result } }}`
	askThenUse = `task "ask" {{ command = "` + handOn + `" ;; async = true }}` + use
)

// answer sends a callback with the ID and token that a task handed on.
func (b *bench) answer(asked []string, status ledger.ResultStatus, result string) (Receipt, error) {
	return b.Complete(asked[0], asked[1], func() (Answer, error) { return Answer{Status: status, Result: json.RawMessage(result)}, nil })
}

// race sends twenty callbacks at once, and returns the one result that is recorded.
func (b *bench) race(asked []string) string {
	b.t.Helper()
	winners := make(chan string, 20)
	var racers sync.WaitGroup
	for i := range cap(winners) {
		racers.Go(func() {
			if receipt, err := b.answer(asked, ledger.ResultCompleted, fmt.Sprint(i)); err != nil {
				b.t.Error(err)
			} else if receipt.Recorded {
				winners <- fmt.Sprint(i)
			}
		})
	}
	if racers.Wait(); len(winners) != 1 {
		b.t.Fatalf("%d results were recorded", len(winners))
	}
	return <-winners
}

func TestRacingCallbacksResumeOnce(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	const trace = "4bf92f3577b34da6a3ce929d0e0e4736"
	started, err := b.Start(b.request(askThenUse), "00-"+trace+"-00f067aa0ba902b7-01")
	b.must(err)
	b.reach(started.Run, ledger.RunWaiting)
	winner := b.race(b.read("asked"))
	resumes := b.reach(started.Run, ledger.RunCompleted).Resumes
	if len(resumes) != 1 || resumes[0].ParentTraceID != trace || resumes[0].TraceID == trace {
		t.Errorf("the resumes are %+v", resumes)
	}
	b.wantFile("used", winner)
}

func TestAResultThatComesBeforeTheCommandExitsWins(t *testing.T) {
	t.Parallel()
	for _, code := range []string{"0", "1"} {
		b := newBench(t)
		b.fifos("asked", "finish")
		id := b.run(`task "ask" {{ command = "` + handOn + `; read code <finish; exit $code" ;; async = true }}` + use)
		winner := b.race(b.read("asked"))
		b.write("finish", code+"\n")
		if resumes := b.reach(id, ledger.RunCompleted).Resumes; len(resumes) != 0 {
			t.Errorf("a run that need not wait has the resumes %+v", resumes)
		}
		b.wantFile("used", winner)
	}
}

func TestAResultThatComesAsTheRunSuspendsIsNotLost(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	suspending, answered := make(chan struct{}), make(chan struct{})
	emit := b.options.Emit
	b.options.Emit = func(event ipc.Event) {
		if emit(event); event.Type == "dag.run.suspended" {
			close(suspending)
			<-answered
		}
	}
	b.restart()
	id := b.run(askThenUse)
	<-suspending
	winner := b.race(b.read("asked"))
	close(answered)
	if resumes := b.reach(id, ledger.RunCompleted).Resumes; len(resumes) != 1 {
		t.Errorf("the resumes are %+v", resumes)
	}
	b.wantFile("used", winner)
}

func TestARunGoesOnAroundACallback(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	b.fifos("begun", "finish")
	id := b.run(askThenUse + "\n" + blockedTask)
	b.read("begun")
	b.until(id, func(detail Detail) bool { return stepOf(detail, "ask").State == ledger.Waiting })
	winner := b.race(b.read("asked"))
	b.until(id, func(detail Detail) bool { return stepOf(detail, "use").State == ledger.Succeeded })
	b.write("finish", "0\n")
	b.reach(id, ledger.RunCompleted)
	b.wantFile("used", winner)
}

// TestACrashAtEveryWrite dies before and after each write of a run that is
// dispatched, suspended, answered and resumed.
func TestACrashAtEveryWrite(t *testing.T) {
	t.Parallel()
	// Snapshot, key, header, callback, two pages, suspension, result, claim, two pages, end.
	const writes = 12
	for point := range 2 * writes {
		t.Run(fmt.Sprint(point), func(t *testing.T) {
			b := newBench(t)
			left := point / 2
			crashed := b.store.crashAt(point%2 == 1, func(string) bool { left--; return left < 0 })
			request := b.request(askThenUse)
			request.Key = "key"
			b.driveUntil(crashed, request)
			<-crashed
			b.restart()

			b.driveUntil(nil, request)
			listing, err := b.List(Filter{})
			if b.must(err); len(listing.Runs) != 1 {
				t.Fatalf("the runs are %s", asJSON(listing))
			}
			detail := b.reach(listing.Runs[0].Run, ledger.RunCompleted)
			if len(detail.Resumes) != 1 || detail.Resumes[0].TraceID != resumeTrace(detail.Run, 1) || len(b.read("asked")) != 2 {
				t.Errorf("it asked %q, with the resumes %+v", b.read("asked"), detail.Resumes)
			}
			b.wantFile("used", "42")
		})
	}
}

// driveUntil does a user's part in askThenUse, as far as it gets before a crash.
func (b *bench) driveUntil(crashed <-chan struct{}, request Request) {
	started, err := b.Start(request, "")
	if err != nil {
		return
	}
	changed := newSignal()
	defer b.subscribe(started.Run, changed)()
	for {
		if detail, _ := b.Show(started.Run); detail.State.Ended() {
			return
		} else if detail.State == ledger.RunWaiting {
			_, _ = b.answer(b.read("asked"), ledger.ResultCompleted, "42")
		}
		select {
		case <-changed:
		case <-crashed:
			return
		}
	}
}

func TestAClaimYieldsOnlyToItsHoldersDeath(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	id := b.run(askThenUse)
	b.reach(id, ledger.RunWaiting)
	crashed := b.store.crashAt(true, func(key string) bool { return strings.Contains(key, "claim") })
	_, err := b.answer(b.read("asked"), ledger.ResultCompleted, "1")
	b.must(err)
	<-crashed

	var looks atomic.Int32
	secondLook, dies := make(chan struct{}), make(chan struct{})
	b.options.Alive = func(ledger.Holder) (bool, error) {
		if looks.Add(1) == 1 {
			return true, nil
		}
		close(secondLook)
		<-dies
		return false, nil
	}
	b.restart()
	<-secondLook
	if taken, _ := b.ledger.Run(id).Claim(1, 2).Exists(); taken || b.driverOf(id) != nil {
		t.Error("the claim of a live holder was superseded")
	}
	close(dies)
	b.reach(id, ledger.RunCompleted)
}

func TestBadCallbacksChangeNothing(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	id := b.run(askThenUse)
	b.reach(id, ledger.RunWaiting)
	asked := b.read("asked")
	before, _ := b.store.List("runs/" + id)
	for _, test := range []struct {
		id, token, status, result string
		want                      ipc.Kind
	}{
		{asked[0], "", "completed", "1", ipc.KindDenied},
		{asked[0], asked[1][1:], "completed", "1", ipc.KindDenied},
		{id + "-other", asked[1], "completed", "1", ipc.KindNotFound},
		{"../" + asked[0], asked[1], "completed", "1", ipc.KindNotFound},
		{"-", asked[1], "completed", "1", ipc.KindNotFound},
		{asked[0], asked[1], "expired", "1", ipc.KindInvalid},
		{asked[0], asked[1], "completed", strings.Repeat("[", 101) + strings.Repeat("]", 101), ipc.KindTooLarge},
	} {
		_, err := b.answer([]string{test.id, test.token}, ledger.ResultStatus(test.status), test.result)
		b.wantRefusal(err, test.want)
	}
	after, _ := b.store.List("runs/" + id)
	if !slices.Equal(before, after) {
		t.Errorf("the documents were %q and are %q", before, after)
	}
	for _, name := range after {
		if text, _ := b.store.Get("runs/" + id + "/" + name); strings.Contains(string(text), asked[1]) {
			t.Errorf("%s holds the token", name)
		}
	}

	_, err := b.answer(asked, ledger.ResultFailed, `"rejected"`)
	b.must(err)
	if receipt, err := b.answer(asked, ledger.ResultCompleted, "1"); err != nil || receipt.Recorded || receipt.Status != ledger.ResultFailed {
		t.Errorf("a success after a failure gave %+v, %v", receipt, err)
	}
	b.wantFailure(stepOf(b.reach(id, ledger.RunFailed), "ask"), ledger.CallbackFailed, "rejected")
}

func TestCallbacksExpire(t *testing.T) {
	t.Parallel()
	const expiring = `task "ask" {{ command = "%s" ;; async = true ;; expires = "700ms" }}`
	for name, steps := range map[string]string{
		"in a suspended run":     fmt.Sprintf(expiring, handOn),
		"while the command runs": fmt.Sprintf(expiring, handOn+"; sleep 600"),
		"beside a running task":  fmt.Sprintf(expiring, handOn) + "\n" + `task "a" { command = ["sleep", "600"] }`,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b := newBench(t)
			request := b.request(steps)
			request.FailFast = true
			b.wantFailure(stepOf(b.reach(b.start(request), ledger.RunFailed), "ask"), ledger.Expired, "700ms")
			// On a busy host the time may be up before the command has begun.
			if asked := b.read("asked"); len(asked) > 0 {
				_, err := b.answer(asked, ledger.ResultCompleted, "1")
				b.wantRefusal(err, ipc.KindDenied)
			}
		})
	}
}

func TestEachAttemptHasItsOwnToken(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	id := b.run(`task "ask" {{ command = "` + handOn + `; test $HOLDFAST_ATTEMPT = 2" ;; async = true ;; retries = 1 }}`)
	b.reach(id, ledger.RunWaiting)
	asked := b.read("asked")
	_, err := b.answer(asked[:2], ledger.ResultCompleted, "1")
	b.wantRefusal(err, ipc.KindConflict)
	_, err = b.answer([]string{asked[2], asked[1]}, ledger.ResultCompleted, "1")
	b.wantRefusal(err, ipc.KindDenied)

	_, err = b.Cancel(id, false)
	b.must(err)
	b.reach(id, ledger.RunCancelled)
	_, err = b.answer(asked[2:], ledger.ResultCompleted, "1")
	b.wantRefusal(err, ipc.KindConflict)
}
