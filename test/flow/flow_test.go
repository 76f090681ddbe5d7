package flow_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/run"
	"github.com/holdfast/holdfast/internal/run/ledger"
)

const exampleFlows = "../../examples/flows"

func detachRun(k *testkit.Kit, args ...string) string {
	k.T.Helper()
	return strings.TrimSpace(k.Expect(0, append([]string{"flow", "run", "--detach"}, args...)...).Stdout)
}

func showRun(k *testkit.Kit, id string) run.Detail {
	k.T.Helper()
	return testkit.Decode[run.Detail](k.T, k.Expect(0, "flow", "show", id, "--json").Stdout)
}

func awaitSuspension(k *testkit.Kit, id string) {
	k.T.Helper()
	testkit.Eventually(k.T, "the run is waiting", func() bool {
		detail := showRun(k, id)
		if detail.State.Ended() {
			k.T.Fatalf("the run has ended:\n%s", k.Run("flow", "show", id).Stdout)
		}
		return detail.State == ledger.RunWaiting
	})
}

// wordsOf returns the words of a file in the scratch directory, if it exists.
func wordsOf(k *testkit.Kit, name string) []string {
	text, _ := os.ReadFile(k.Path(name))
	return strings.Fields(string(text))
}

// copyExample copies an example flow to the scratch directory, with its services in force.
func copyExample(t *testing.T, name string) *testkit.Kit {
	t.Parallel()
	testkit.Need(t, "redis-server")
	testkit.Need(t, "redis-cli")
	k := testkit.New(t)
	// Not os.CopyFS: Write keeps a script from being busy when it is run.
	paths, _ := filepath.Glob(filepath.Join(exampleFlows, name, "*"))
	for _, path := range paths {
		if text, err := os.ReadFile(path); err == nil {
			k.Write(filepath.Join(name, filepath.Base(path)), string(text))
		}
	}
	var err error
	if k.Config, err = filepath.Abs(filepath.Join(exampleFlows, name, "services")); err != nil {
		t.Fatal(err)
	}
	return k
}

func TestRedisExampleFlow(t *testing.T) {
	k := copyExample(t, "redis")
	detail := testkit.Decode[run.Detail](t, k.Expect(0, "flow", "run", "redis", "--var", "greeting=good day", "--json").Stdout)
	if got := k.Expect(0, "flow", "logs", detail.Run, "app::greet").Stdout; got != "good day\n" {
		t.Errorf("Redis gave %q", got)
	}
}

func TestReleaseExampleFlow(t *testing.T) {
	k := copyExample(t, "release")
	testkit.Need(t, "curl")
	id := detachRun(k, "release")
	awaitSuspension(k, id)
	if reply := k.Begin(k.Command(k.Path("release", "approve"), id)).Wait(); !strings.Contains(reply.Stdout, `"recorded":true`) {
		t.Fatalf("the approval gave %+v", reply)
	}
	k.Expect(0, "flow", "watch", id)
	if got := k.Expect(0, "flow", "logs", id, "publish").Stdout; got != "published with arn:demo:certificate/1, approved in OPS-7\n" {
		t.Errorf("it printed %q", got)
	}
	renderDOT(k, k.Expect(0, "flow", "show", id, "--format", "dot").Stdout, "[succeeded]")
}

func TestGraphvizRendersEveryExampleFlow(t *testing.T) {
	t.Parallel()
	k := testkit.New(t)
	paths, _ := filepath.Glob(filepath.Join(exampleFlows, "*", "flow.hcl"))
	if len(paths) == 0 {
		t.Fatal("there are no examples")
	}
	for _, path := range paths {
		path, _ = filepath.Abs(path)
		renderDOT(k, k.Expect(0, "flow", "plan", path, "--format", "dot").Stdout, "health_gate")
	}
}

func renderDOT(k *testkit.Kit, graph, wantText string) {
	k.T.Helper()
	dot := k.Command(testkit.Need(k.T, "dot"), "-Tsvg")
	dot.Stdin = strings.NewReader(graph)
	if reply := k.Begin(dot).Wait(); reply.Code != 0 || !strings.Contains(reply.Stdout, wantText) {
		k.T.Errorf("Graphviz gave %+v for:\n%s", reply, graph)
	}
}

func TestAWatcherOutlastsTheDaemonAndDetachesOnCtrlC(t *testing.T) {
	t.Parallel()
	k := testkit.New(t)
	k.Write("flow.hcl", askFlow(""))
	screen, err := os.Create(k.Path("screen"))
	if err != nil {
		t.Fatal(err)
	}
	defer screen.Close()
	command := k.Command("holdfast", "flow", "run", "flow.hcl")
	command.Stdout = screen
	interrupted := k.Begin(command)
	testkit.Eventually(t, "progress is shown", func() bool { return strings.Contains(strings.Join(wordsOf(k, "screen"), " "), "is waiting") })
	id := strings.TrimSuffix(wordsOf(k, "screen")[1], ":")

	watcher := k.Start("flow", "watch", id)
	if err := interrupted.Signal(os.Interrupt); err != nil {
		t.Fatal(err)
	}
	if reply := interrupted.Wait(); reply.Code != 130 || !strings.Contains(reply.Stderr, "flow watch "+id) {
		t.Errorf("Ctrl-C gave %+v", reply)
	}
	k.KillDaemon()
	winner := raceCallbacks(k)
	if reply := watcher.Wait(); reply.Code != 0 || strings.Count(reply.Stdout, "succeeded  f::ask") != 1 {
		t.Errorf("the watcher gave %+v", reply)
	}
	wantOneUse(k, winner)
}
