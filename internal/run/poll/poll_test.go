package poll

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/task"
)

func waitOn(t *testing.T, source string) *flow.Step {
	t.Helper()
	text := `probe "p" {
		` + source + `
		schema = { status = enum("PENDING", "ISSUED", "FAILED") }
	}
	formula "f" {
		wait "w" {
			target    = probe.p
			until     = probe.p.status == "ISSUED"
			fail_when = probe.p.status == "FAILED"
		}
	}`
	graph, err := flow.Compile(flow.Sources{Dir: "/", Files: []hclfile.Source{{Name: "flow.hcl", Content: []byte(text)}}}, nil)
	if err != nil {
		t.Fatal(err)
	}
	return &graph.Steps[0]
}

// script is a target that takes a second to give each reply, and repeats the last.
type script struct {
	step    *flow.Step
	replies []string
	reads   int
}

func (s *script) read(ctx context.Context) (flow.Value, error) {
	reply, takes := s.replies[min(s.reads, len(s.replies)-1)], time.Second
	if s.reads++; reply == "slow" {
		reply, takes = "ISSUED", 15*time.Second
	}
	select {
	case <-ctx.Done():
		return flow.Value{}, ctx.Err()
	case <-time.After(takes):
	}
	if err := map[string]error{"error": errors.New("refused"), "404": ErrNotFound, "no file": errNoFile}[reply]; err != nil {
		return flow.Value{}, err
	}
	return s.step.Target.Probe.Decode(fmt.Appendf(nil, `{"status": %q}`, reply))
}

func TestWait(t *testing.T) {
	step := waitOn(t, `file = "unused"`)
	for _, test := range []struct {
		replies []string
		takes   time.Duration
		kind    ledger.FailureKind
		says    []string
	}{
		{replies: []string{"ISSUED"}, takes: time.Second},
		{replies: []string{"no file", "error", "PENDING", "ISSUED"}, takes: 19 * time.Second},
		{replies: []string{"slow"}, takes: (10 + 5 + 15) * time.Second},
		{[]string{"PENDING", "FAILED"}, 7 * time.Second, ledger.FailWhen, []string{"f::w", `probe.p.status == "FAILED"`}},
		{[]string{"404"}, time.Second, ledger.TargetNotFound, []string{"probe.p"}},
		{[]string{"PENDING", "no file"}, 7 * time.Second, ledger.TargetNotFound, []string{"is gone"}},
		{[]string{"PENDING", "error"}, 5 * time.Minute, ledger.TimedOut, []string{"f::w", `probe.p.status == "ISSUED"`, "PENDING", "after 5m", "refused"}},
		{[]string{"ODD"}, 5 * time.Minute, ledger.TimedOut, []string{"status", "ODD"}},
	} {
		synctest.Test(t, func(t *testing.T) {
			began, target := time.Now(), &script{step: step, replies: test.replies}
			value, failure := Wait(t.Context(), step, Share(target.read).Every(step.Interval, began), func(string) {})
			if failure == nil {
				failure = &ledger.Failure{}
			}
			if time.Since(began) != test.takes || failure.Kind != test.kind || test.kind == "" && !step.Until.Holds(value) {
				t.Errorf("%q took %v and gave %v, %+v", test.replies, time.Since(began), value, failure)
			}
			for _, part := range test.says {
				if !strings.Contains(failure.Message, part) {
					t.Errorf("%q: the message lacks %q: %s", test.replies, part, failure.Message)
				}
			}
		})
	}
}

func TestWaitsShareReads(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		step := waitOn(t, `file = "unused"`)
		began, target := time.Now(), &script{step: step, replies: []string{"PENDING", "PENDING", "ISSUED"}}
		shared := Share(target.read)
		var waits sync.WaitGroup
		for i := range 10 {
			waits.Go(func() {
				if _, failure := Wait(t.Context(), step, shared.Every(time.Duration(2+i/2)*time.Second, began), func(string) {}); failure != nil {
					t.Error(failure.Message)
				}
			})
		}
		if waits.Wait(); target.reads != 3 || time.Since(began) != 7*time.Second {
			t.Errorf("%d reads in %v; want 3 at the shortest interval", target.reads, time.Since(began))
		}
	})
}

func TestALaterWaitMakesItsOwnFirstRead(t *testing.T) {
	for name, timeout := range map[string]time.Duration{"after an older read": time.Minute, "after an abandoned one": 700 * time.Millisecond} {
		synctest.Test(t, func(t *testing.T) {
			step := waitOn(t, `file = "unused"`)
			shared, first := Share((&script{step: step, replies: []string{"ISSUED", "FAILED"}}).read), *step
			first.Timeout = timeout
			go Wait(t.Context(), &first, shared.Every(step.Interval, time.Now()), func(string) {})
			time.Sleep(500 * time.Millisecond)
			if _, failure := Wait(t.Context(), step, shared.Every(step.Interval, time.Now()), func(string) {}); failure == nil || failure.Kind != ledger.FailWhen {
				t.Errorf("%s: got %+v; want the second reply", name, failure)
			}
		})
	}
}

func TestGateTellsOfItsLastCheck(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		gate := &flow.Step{Name: "f::health_gate", Timeout: time.Minute, Interval: 7 * time.Second}
		var notes []string
		check := func(context.Context) (flow.Value, error) { return flow.Value{}, fmt.Errorf("%d nodes", len(notes)) }
		failure := Gate(t.Context(), gate, check, func(note string) { notes = append(notes, note) })
		if want := "gate f::health_gate timed out after 1m; last check: 8 nodes"; failure == nil || failure.Message != want {
			t.Errorf("got %+v; want %s", failure, want)
		}
	})
}

func TestAGateLetsASlowCheckFinish(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		target := &script{step: waitOn(t, `file = "unused"`), replies: []string{"slow"}}
		if failure := Gate(t.Context(), &flow.Step{Timeout: time.Minute}, target.read, func(string) {}); failure != nil || target.reads != 1 {
			t.Errorf("got %+v after %d checks", failure, target.reads)
		}
	})
}

func TestProbes(t *testing.T) {
	const reply = `{"status": "ISSUED"}`
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/ok":
			fmt.Fprint(w, reply)
		case "/large":
			fmt.Fprint(w, reply, strings.Repeat(" ", task.MaxResult))
		case "/busy":
			w.WriteHeader(http.StatusServiceUnavailable)
		case "/hangs-up":
			panic(http.ErrAbortHandler)
		default:
			w.WriteHeader(http.StatusNotFound)
		}
	}))
	defer server.Close()
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "ok"), []byte(reply), 0o600); err != nil {
		t.Fatal(err)
	}
	url := func(path string) string { return fmt.Sprintf("http = %q", server.URL+path+"?secret") }
	file := func(name string) string { return fmt.Sprintf("file = %q", filepath.Join(dir, name)) }
	for source, want := range map[string]string{
		url("/ok"): "<nil>", url("/large"): "1 MiB", url("/busy"): "503", url("/gone"): ErrNotFound.Error(), url("/hangs-up"): "EOF",
		file("ok"): "<nil>", file("absent"): errNoFile.Error(), file("."): "not a regular file",
	} {
		probe := waitOn(t, source).Target.Probe
		_, err := Probe(probe, task.Runner{}, task.Job{Launch: probe.Launch})(t.Context())
		if got := fmt.Sprint(err); !strings.Contains(got, want) || strings.Contains(got, "secret") {
			t.Errorf("%s gave %v; want %s", source, err, want)
		}
	}
}
