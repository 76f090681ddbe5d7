package ledger

import (
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/txtar"

	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/run/store"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newLedger(t testing.TB) Ledger {
	opened, err := store.NewRegistry().Open(store.Memory, "")
	must(t, err)
	return Ledger{opened}
}

// version1 returns the documents of a run in the first format. Users have such
// runs on disk, so the file must never be edited to make a test pass.
func version1(t testing.TB) []txtar.File {
	archive, err := txtar.ParseFile("testdata/version1.txt")
	must(t, err)
	return archive.Files
}

func wantDocument[T any](t *testing.T, document Document[T], want T) {
	t.Helper()
	if got, err := document.Get(); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("%s is %+v, %v; want %+v", document.key, got, err, want)
	}
}

func TestVersion1IsReadable(t *testing.T) {
	l := newLedger(t)
	for _, file := range version1(t) {
		must(t, l.Store.Create(file.Name, file.Data))
	}
	run, at := l.Run("r1"), time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)
	ticket := Ticket{ID: "r1-c1", Expires: at.Add(time.Hour)}
	wantDocument(t, l.Lookup("nightly"), Lookup{Run: "r1"})
	wantDocument(t, run.Header(), Header{Path: "/flows/a.hcl", Key: "nightly", Created: at, TraceID: "aa", RetryOf: "r0"})
	wantDocument(t, run.Snapshot(), Snapshot{
		Sources: flow.Sources{Dir: "/flows", Files: []hclfile.Source{{Name: "a.hcl", Content: []byte("text")}}},
		Vars:    map[string]string{"v": "1"}, Environ: []byte("A=b\x00"), Umask: "027", MaxParallel: 2, FailFast: true,
		Outline: []Label{{Name: "f::ask", Kind: flow.KindTask}},
		Legacy:  Legacy{Reuse: map[string]Output{"f::old": {Stdout: "out", ExitCode: 1, Socket: "/s", PID: 7, ReusedFrom: "r0"}}},
	})
	wantDocument(t, run.Callback("r1-c1"), Callback{
		Step: "f::ask", Input: Input{Command: []string{"ask"}, Env: map[string]string{"K": "v"}, Cwd: "/flows"}, TokenSHA256: []byte("hash"), Expires: ticket.Expires,
	})
	wantDocument(t, run.Suspension(1), Suspension{Time: at, Awaits: []Ticket{ticket}})
	wantDocument(t, run.Result("r1-c1"), Result{at, ResultFailed, []byte(`{"why":"no"}`)})
	wantDocument(t, run.Claim(1, 1), Claim{at, Holder{"b1", 9, 100}, "bb"})
	wantDocument(t, run.Cancellation(), Cancellation{at})
	wantDocument(t, run.End(), End{at, RunFailed, "why"})

	history, err := run.Replay()
	must(t, err)
	want := Progress{
		Transition: Transition{
			Step: "f::ask", State: Failed, Attempt: 1, Callback: &ticket, Reason: "because",
			Failure: &Failure{CallbackFailed, "no", new(3), "TERM", []string{"last"}},
		},
		Began: true, Started: Stamp{at, "b1", time.Second}, Ended: at,
	}
	if got := history.Step("f::ask"); !reflect.DeepEqual(got, want) || history.Formula("f") != Failed || history.Pages != 3 {
		t.Errorf("the history is %+v", history)
	}
}

func TestStateFollowsFromTheDocuments(t *testing.T) {
	run := newLedger(t).Run("r")
	then := func(err error, want RunState) {
		t.Helper()
		must(t, err)
		if standing, err := run.Standing(); err != nil || standing.State != want {
			t.Fatalf("the run is %q, %v; want %s", standing.State, err, want)
		}
	}
	must(t, run.Snapshot().Create(Snapshot{}))
	if _, err := run.Standing(); !errors.Is(err, store.ErrNotFound) {
		t.Fatalf("a run without a header gave %v", err)
	}
	then(run.Header().Create(Header{}), RunRunning)
	then(run.Queued().Create(Mark{}), RunWaiting)
	then(run.ForcedCancellation().Create(Cancellation{}), RunResumable)
	then(run.ForcedCancellation().Delete(), RunWaiting)
	then(run.Admission().Create(Mark{}), RunRunning)
	then(run.Suspension(1).Create(Suspension{Awaits: []Ticket{{ID: "a"}, {ID: "b"}}}), RunWaiting)
	then(run.Result("other").Create(Result{}), RunWaiting)
	then(run.Result("b").Create(Result{}), RunResumable)
	then(run.Claim(1, 1).Create(Claim{}), RunRunning)
	then(run.Suspension(2).Create(Suspension{Awaits: []Ticket{{ID: "a"}}}), RunWaiting)
	then(run.Cancellation().Create(Cancellation{}), RunResumable)
	then(run.Claim(2, 1).Create(Claim{}), RunRunning)
	then(run.End().Create(End{State: RunCancelled}), RunCancelled)
}

func TestOnlyWhatAnEarlierReleaseWouldMisreadIsVersion3(t *testing.T) {
	for want, snapshots := range map[string][]Snapshot{
		`{"version":2,`: {{}, {Legacy: Legacy{Doubts: []Doubt{{}}}}},
		`{"version":3,`: {{Exclusive: "web"}, {Lifetime: time.Second}, {NewKeys: true}},
	} {
		for _, snapshot := range snapshots {
			if data, err := encode(snapshot); err != nil || !strings.HasPrefix(string(data), want) {
				t.Errorf("got %s, %v; want %s", data, err, want)
			}
		}
	}
}

func TestAQueueKeepsItsOrderAndItsName(t *testing.T) {
	l := newLedger(t)
	must(t, l.Store.Create("exclusive/not.our.file", nil))
	must(t, l.Enqueue("other", nil, "o"))
	var want []string
	for i := range 12 {
		queue, err := l.Queue("web")
		must(t, err)
		want = append(want, string(rune('z'-i)))
		must(t, l.Enqueue("web", queue, want[i]))
	}
	place, found, err := l.PlaceOf("y")
	if must(t, err); !found {
		t.Fatal("y has no place")
	}
	rest, err := l.Vacate(place)
	must(t, err)
	queue, err := l.Queue("web")
	must(t, err)
	want = slices.Delete(want, 1, 2)
	if !slices.Equal(rest, queue) || !slices.EqualFunc(queue, want, func(place Place, run string) bool { return place.Run == run }) {
		t.Errorf("the queue is %v, and was said to be %v; want %v", queue, rest, want)
	}
}

func TestUnreadableJournals(t *testing.T) {
	page := func(transition string) string { return `{"version":1,"data":{"transitions":[` + transition + `]}}` }
	for name, test := range map[string]struct {
		number int
		text   string
		want   error
	}{
		"empty":              {1, "", ErrDamaged},
		"cut short":          {1, page("")[:20], ErrDamaged},
		"no version":         {1, `{"data":{}}`, ErrDamaged},
		"gap":                {2, page(""), ErrDamaged},
		"unknown state":      {1, page(`{"step":"a","state":"odd"}`), ErrDamaged},
		"never dispatched":   {1, page(`{"step":"a","state":"waiting"}`), ErrDamaged},
		"newer, other shape": {1, `{"data":[],"version":3}`, ErrNewer},
	} {
		run := newLedger(t).Run("r")
		must(t, run.store.Create(run.Page(test.number).key, []byte(test.text)))
		if _, err := run.Replay(); !errors.Is(err, test.want) {
			t.Errorf("%s: got %v; want %v", name, err, test.want)
		}
	}
}

func TestAssertAcceptsOnlyItsOwnValue(t *testing.T) {
	document := newLedger(t).Lookup("key")
	must(t, document.Assert(Lookup{"ours"}))
	must(t, document.Assert(Lookup{"ours"}))
	if err := document.Assert(Lookup{"theirs"}); !errors.Is(err, store.ErrExists) {
		t.Errorf("another value gave %v", err)
	}
}

// FuzzDocuments garbles one document of a run. Reading must work or say that
// the document is unreadable, and what it accepts must be safe to drive.
func FuzzDocuments(f *testing.F) {
	files := version1(f)
	for i, file := range files {
		f.Add(uint8(i), file.Data, i%2 == 0)
	}
	f.Fuzz(func(t *testing.T, which uint8, garbled []byte, ended bool) {
		l := newLedger(t)
		for i, file := range files {
			if i == int(which)%len(files) {
				file.Data = garbled
			}
			must(t, l.Store.Create(file.Name, file.Data))
		}
		run := l.Run("r1")
		if !ended {
			must(t, errors.Join(run.End().Delete(), run.Claim(1, 1).Delete()))
		}
		standing, standingErr := run.Standing()
		if standingErr == nil && standing.State.Ended() != ended {
			t.Errorf("the run is %q", standing.State)
		}
		history, historyErr := run.Replay()
		if historyErr == nil {
			for name, step := range history.steps {
				if step.State == Waiting && (step.Callback == nil || step.Output == nil) {
					t.Errorf("%q waits for nothing", name)
				}
			}
		}
		for _, err := range []error{
			standingErr, historyErr, rewrite(t, run.Snapshot()), rewrite(t, run.Header()), rewrite(t, l.Lookup("nightly")),
			rewrite(t, run.Callback("r1-c1")), rewrite(t, run.Result("r1-c1")), rewrite(t, run.Page(3)),
		} {
			if err != nil && !errors.Is(err, ErrDamaged) && !errors.Is(err, ErrNewer) {
				t.Errorf("an error of no known kind: %v", err)
			}
		}
	})
}

// rewrite checks that what could be read can be read again once it is written.
func rewrite[T any](t *testing.T, document Document[T]) error {
	value, err := document.Get()
	if err != nil {
		return err
	}
	if duplicate := (Document[T]{newLedger(t).Store, "copy"}); duplicate.Create(value) == nil {
		if _, err := duplicate.Get(); err != nil {
			t.Errorf("%s does not survive a copy: %v", document.key, err)
		}
	}
	return nil
}
