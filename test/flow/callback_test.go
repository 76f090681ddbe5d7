package flow_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/run"
	"github.com/holdfast/holdfast/ipc"
)

// askFlow hands on a callback, then runs more, and writes down the result.
func askFlow(more string) string {
	return `formula "f" {
		task "ask" {
			command = "echo $HOLDFAST_CALLBACK_ID $HOLDFAST_CALLBACK_TOKEN >>asked` + more + `"
			async   = true
		}
		task "use" {
			command = "echo $RESULT >>used"
			env     = { RESULT = task.ask.result }
		}
	}`
}

// raceCallbacks sends twenty different results at once, each until a daemon
// answers. It returns the one that was acknowledged as recorded, or "" if the
// daemon died before it could say so.
func raceCallbacks(k *testkit.Kit) string {
	asked, client := wordsOf(k, "asked"), k.Client()
	winners := make(chan string, 20)
	var racers sync.WaitGroup
	for i := range cap(winners) {
		racers.Go(func() {
			var err error
			for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
				var receipt run.Receipt
				if receipt, err = sendCallback(k, client, asked, i); receipt.Recorded {
					winners <- fmt.Sprint(i)
				}
				if _, refused := errors.AsType[*ipc.Error](err); err == nil || refused {
					break
				}
			}
			if err != nil {
				k.T.Error(err)
			}
		})
	}
	if racers.Wait(); len(winners) > 1 {
		k.T.Errorf("%d results were recorded", len(winners))
	}
	close(winners)
	return <-winners
}

func sendCallback(k *testkit.Kit, client *ipc.Client, asked []string, result int) (receipt run.Receipt, err error) {
	body := strings.NewReader(fmt.Sprintf(`{"status": "completed", "result": %d}`, result))
	reply, err := client.Open(k.T.Context(), http.MethodPost, "/v1/callbacks/"+asked[0], body, http.Header{"Authorization": {"Bearer " + asked[1]}})
	if err != nil {
		return receipt, err
	}
	defer reply.Close()
	err = json.NewDecoder(reply).Decode(&receipt)
	return receipt, err
}

func wantOneUse(k *testkit.Kit, winner string) {
	k.T.Helper()
	if used := wordsOf(k, "used"); len(used) != 1 || winner != "" && used[0] != winner || len(wordsOf(k, "asked")) != 2 {
		k.T.Errorf("it asked %q and used %q; want one of each, and the result %q", wordsOf(k, "asked"), used, winner)
	}
}

func wantResumes(k *testkit.Kit, id string, want int) {
	k.T.Helper()
	if resumes := testkit.Decode[run.Detail](k.T, k.Expect(0, "flow", "watch", id, "--json").Stdout).Resumes; len(resumes) != want {
		k.T.Errorf("the resumes are %+v; want %d", resumes, want)
	}
}

// waitingRun begins a parallel test with a run of askFlow that awaits its callback.
func waitingRun(t *testing.T) (*testkit.Kit, string) {
	t.Helper()
	k := testkit.Parallel(t)
	k.Write("flow.hcl", askFlow(""))
	id := detachRun(k, "flow.hcl")
	awaitSuspension(k, id)
	return k, id
}

func TestCallbacksBeforeTheCommandExits(t *testing.T) {
	t.Parallel()
	k := testkit.New(t)
	k.Write("flow.hcl", askFlow("; until [ -e go ]; do sleep 0.01; done"))
	id := detachRun(k, "flow.hcl")
	testkit.Eventually(t, "the task runs", func() bool { return len(wordsOf(k, "asked")) == 2 })
	winner := raceCallbacks(k)
	if k.Write("go", ""); winner == "" {
		t.Error("no result was recorded")
	}
	wantResumes(k, id, 0) // it never had to suspend
	wantOneUse(k, winner)
}

func TestAWaitingRunOutlivesARestartAndAnEdit(t *testing.T) {
	k, id := waitingRun(t)
	if processes := k.Status().IDs; len(processes) > 0 {
		t.Errorf("a waiting run holds %+v", processes)
	}
	k.Expect(0, "shutdown")
	k.Write("flow.hcl", strings.ReplaceAll(askFlow(""), "$RESULT", "edited"))
	awaitSuspension(k, id)
	winner := raceCallbacks(k)
	if winner == "" {
		t.Error("no result was recorded")
	}
	wantResumes(k, id, 1)
	wantOneUse(k, winner)
}

// TestCallbacksAroundAKill kills the daemon as each document of a resume appears.
// The engine's own tests stop exactly before and after each write.
func TestCallbacksAroundAKill(t *testing.T) {
	t.Parallel()
	for _, document := range []string{"suspension.1", "result.*", "claim.1.1", "journal/00000003", "journal/00000004", "end"} {
		t.Run(document, func(t *testing.T) {
			t.Parallel()
			k := testkit.New(t)
			k.Write("flow.hcl", askFlow(""))
			id := detachRun(k, "flow.hcl")
			awaitSuspension(k, id)
			winner := make(chan string, 1)
			go func() { winner <- raceCallbacks(k) }()
			spinUntil(t, "the document exists", func() bool {
				found, _ := filepath.Glob(runDocument(k, id, document))
				return len(found) > 0
			})
			k.KillDaemon()
			wantResumes(k, id, 1)
			wantOneUse(k, <-winner)
		})
	}
}

func listenForCallbacks(k *testkit.Kit) (address string) {
	testkit.Eventually(k.T, "the daemon gets a free port", func() bool {
		free, err := net.Listen("tcp", "127.0.0.1:0")
		check.NoError(k.T, err)
		address = free.Addr().String()
		_ = free.Close()
		k.Write("config/callbacks.hcl", fmt.Sprintf("callbacks { listen = %q }", address))
		return k.Run("reload").Code == 0
	})
	return address
}

func TestCallbacksOverTCP(t *testing.T) {
	k, id := waitingRun(t)
	address := listenForCallbacks(k)
	asked := wordsOf(k, "asked")
	var statuses []string
	for _, call := range [][2]string{{"/v1/runs", asked[1]}, {"/v1/callbacks/" + asked[0], "wrong"}, {"/v1/callbacks/" + asked[0], asked[1]}} {
		statuses = append(statuses, k.Begin(k.Command(testkit.Need(t, "curl"), "-s", "-o", "/dev/null", "-w", "%{http_code}",
			"-H", "Authorization: Bearer "+call[1], "-d", `{"status": "completed", "result": 5}`, "http://"+address+call[0])).Wait().Stdout)
	}
	if !slices.Equal(statuses, []string{"404", "403", "200"}) {
		t.Fatalf("the replies were %q", statuses)
	}
	wantResumes(k, id, 1)
	wantOneUse(k, "5")
}
