package flow_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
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

// runFlow runs a flow command that ends as flow run does.
func runFlow(k *testkit.Kit, code int, args ...string) run.Detail {
	k.T.Helper()
	return testkit.Decode[run.Detail](k.T, k.Expect(code, append([]string{"flow", "--json"}, args...)...).Stdout)
}

func stepIn(t testing.TB, detail run.Detail, name string) run.Step {
	t.Helper()
	i := slices.IndexFunc(detail.Steps, func(step run.Step) bool { return step.Name == name })
	if i < 0 {
		t.Fatalf("there is no step %s in %+v", name, detail)
	}
	return detail.Steps[i]
}

// wantStates takes pairs of a step and its state.
func wantStates(t testing.TB, detail run.Detail, pairs ...string) {
	t.Helper()
	for pair := range slices.Chunk(pairs, 2) {
		check.Same(t, "the state of "+pair[0], string(stepIn(t, detail, pair[0]).State), pair[1])
	}
}

func wantFailure(t testing.TB, step run.Step, kind ledger.FailureKind, parts ...string) {
	t.Helper()
	if step.Error == nil || step.Error.Kind != kind {
		t.Fatalf("%s is %s with the error %+v; want one of kind %s", step.Name, step.State, step.Error, kind)
	}
	check.Mentions(t, step.Error.Message, parts...)
}

func wantWords(k *testkit.Kit, name, want string) {
	k.T.Helper()
	check.Same(k.T, "the file "+name, strings.Join(wordsOf(k, name), " "), want)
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
func copyExample(t *testing.T, name string, programs ...string) *testkit.Kit {
	t.Parallel()
	for _, program := range programs {
		testkit.Need(t, program)
	}
	k, examples := testkit.New(t), os.DirFS(exampleFlows)
	// Not os.CopyFS: Write keeps a script from being busy when it is run.
	check.NoError(t, fs.WalkDir(examples, name, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			if path == name+"/world" {
				return fs.SkipDir // left by someone who tried the example
			}
			return err
		}
		content, err := fs.ReadFile(examples, path)
		k.Write(path, string(content))
		return err
	}))
	k.Config = k.Path(name, "services")
	return k
}

func TestRedisExampleFlow(t *testing.T) {
	k := copyExample(t, "redis", "redis-server", "redis-cli")
	detail := testkit.Decode[run.Detail](t, k.Expect(0, "flow", "run", "redis", "--var", "greeting=good day", "--json").Stdout)
	if got := k.Expect(0, "flow", "logs", detail.Run, "app::greet").Stdout; got != "good day\n" {
		t.Errorf("Redis gave %q", got)
	}
}

func TestReleaseExampleFlow(t *testing.T) {
	k := copyExample(t, "release", "redis-server", "redis-cli", "curl")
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

func TestRollingRestartExampleFlow(t *testing.T) {
	k := copyExample(t, "rolling", "redis-server", "redis-cli")
	tenants, before := []string{"acme", "globex", "initech"}, map[string]int{}
	for _, tenant := range tenants {
		before[tenant] = k.Result(0, "ensure", "tenant@"+tenant).PID
	}
	k.Write("rolling/world/globex.broken", "")
	failed := runFlow(k, 3, "run", "rolling")
	wantStates(t, failed, "tenant[acme]::gate", "succeeded", "tenant[globex]::gate", "failed", "tenant[initech]::restart", "skipped")
	check.Same(t, "the pid of the tenant after the broken one", k.Entry("tenant@initech").PID, before["initech"])
	first := k.Entry("tenant@acme").PID

	check.NoError(t, os.Remove(k.Path("rolling/world/globex.broken")))
	pids := testkit.Decode[map[string]int](t, string(runFlow(k, 0, "retry", failed.Run).Outputs["pids"]))
	check.Same(t, "the pid of the tenant that was done", pids["acme"], first)
	for _, tenant := range tenants {
		testkit.IsGone(t, before[tenant])
		check.Same(t, "the pid of "+tenant, pids[tenant], k.Entry("tenant@"+tenant).PID)
	}
}

func TestCertificateExampleFlow(t *testing.T) {
	k := copyExample(t, "certificate", "openssl")
	parent := runFlow(k, 0, "run", "certificate", "--var", "domain=shop.example.org")
	check.Mentions(t, string(parent.Outputs["subject"]), "shop.example.org")
	child := showRun(k, stepIn(t, parent, "site::certificate").Child)
	check.Same(t, "the child's parent", child.Parent, parent.Run)
	wantStates(t, child, "certificate::issued", "succeeded")
	verify := k.Command("openssl", "verify", "-CAfile", "certificate/world/ca.pem", "certificate/world/site.pem")
	check.Mentions(t, k.Begin(verify).Wait().Stdout, ": OK")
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
		renderDOT(k, k.Expect(0, "flow", "plan", path, "--format", "dot").Stdout, "::")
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
