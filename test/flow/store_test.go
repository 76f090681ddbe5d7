package flow_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/txtar"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/run/ledger"
)

// withRuns returns a Kit that has the runs of a fixture, however old they are.
func withRuns(t *testing.T, fixture string) *testkit.Kit {
	k := testkit.Parallel(t)
	archive, err := txtar.ParseFile("testdata/" + fixture)
	check.NoError(t, err)
	check.NoError(t, os.Mkdir(string(k.Dir), 0o700))
	for _, file := range archive.Files {
		k.Write("state/flows/"+file.Name, string(file.Data))
	}
	k.Write("config/flows.hcl", `flows { retention = "36500d" }`)
	return k
}

func TestRunsOfVersion3KeepTheirQueueAndTheirLine(t *testing.T) {
	k := withRuns(t, "version3.txtar")
	byKey := map[string]string{}
	for _, summary := range listRuns(k) {
		byKey[summary.Key] = summary.Run
	}
	check.Same(t, "whom the queued run waits for", fmt.Sprint(showRun(k, byKey["queued"]).WaitsFor), "["+byKey["holder"]+"]")
	check.Same(t, "the year in which that expires", showRun(k, byKey["holder"]).Expires.Year(), 2126)
	check.Same(t, "whether a run expired", showRun(k, byKey["expired"]).Expired, true)
	check.Same(t, "the number of retries that are kept", len(showRun(k, byKey["failed"]).Retries), 1)
	check.Mentions(t, k.Expect(2, "flow", "retry", byKey["failed"]).Stderr, "has been purged")

	complete(k, printedOrder(k, byKey["holder"]), "1")
	check.Same(t, "what the queued run printed", runFlow(k, 0, "watch", byKey["queued"]).Steps[0].Stdout, "admitted\n")
}

// printedOrder returns the callback and token that a fixture's task has printed. Only its file shows the token.
func printedOrder(k *testkit.Kit, id string) order {
	k.T.Helper()
	asked := strings.Fields(k.Read("state/flows/output/" + id + "/f%3A%3Aask.1.stdout"))
	check.Same(k.T, "the task's log", k.Expect(0, "flow", "logs", id, "ask").Stdout, asked[0]+" ***\n")
	return order{CallbackID: asked[0], token: asked[1]}
}

func TestRunsOfVersion2Resume(t *testing.T) {
	k := withRuns(t, "version2.txtar")
	parent := showRun(k, listRuns(k, "--label", "a=b")[0].Run)
	complete(k, printedOrder(k, stepIn(t, parent, "f::child[asked]").Child), `"yes"`)
	check.Same(t, "the output", string(runFlow(k, 0, "watch", parent.Run).Outputs["answer"]), `"yes ***"`)
}

func TestRunsOfTheFirstReleaseOpenResumeAndRetry(t *testing.T) {
	k := withRuns(t, "released.txtar")
	byKey := map[string]string{}
	for _, summary := range listRuns(k) {
		byKey[summary.Key] = summary.Run
	}

	check.Same(t, "an old result", string(stepIn(t, runFlow(k, 0, "watch", byKey["completed"]), "deploy::build").Result), `{"image":"app"}`)
	check.Same(t, "an old log", k.Expect(0, "flow", "logs", byKey["failed"], "ship").Stdout, "shipping\n")
	wantFailure(t, runFlow(k, 3, "watch", byKey["stopped"]).Steps[0], ledger.Exited, "told to stop")

	complete(k, printedOrder(k, byKey["waiting"]), `{"ticket": "OPS-7"}`)
	check.Same(t, "what the resume printed", stepIn(t, runFlow(k, 0, "watch", byKey["waiting"]), "f::use").Stdout, "OPS-7\n")

	k.Write("mended", "")
	runFlow(k, 0, "retry", byKey["failed"])
	wantWords(k, "ran", "ship-app:7 cleanup")
}

func TestTheStoreCanBeElsewhere(t *testing.T) {
	k := testkit.Parallel(t)
	k.Write("vault/runs/notes/mine", "kept")
	k.Write("config/flows.hcl", "flows {\nstore = \"file\"\nlocation = \"../vault\"\n}")
	k.Write("flow.hcl", "formula \"f\" {\ntask \"t\" { command = \"echo t >>ran\" }\n}")
	id := runFlow(k, 0, "run", "flow.hcl", "--key", "k").Run
	check.Same(t, "whether the run is there", fileExists(k.Path("vault/runs", id, "end")), true)
	wantWords(k, "vault/runs/notes/mine", "kept")

	k.Write("config/broken.hcl", "{")
	k.Expect(0, "shutdown")
	check.Same(t, "the key's run while the files are broken", runFlow(k, 0, "run", "flow.hcl", "--key", "k").Run, id)
	k.Write("config/broken.hcl", "")
	k.Write("config/flows.hcl", "")
	check.Mentions(t, k.Expect(1, "reload").Stderr, "only when the daemon starts")

	other := testkit.New(t)
	other.Write("config/flows.hcl", fmt.Sprintf("flows { location = %q }", k.Path("vault")))
	check.Mentions(t, other.Expect(1, "flow", "list").Stderr, "belongs to the state directory")
	other.Expect(0, testkit.With("ensure a", other.Child()...)...)
}
