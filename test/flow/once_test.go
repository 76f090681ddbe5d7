package flow_test

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/run"
)

// loseAnswer runs a command whose first POST the daemon carries out, and then dies
// before the answer has arrived. The test stands between the two for that, at the control socket.
func loseAnswer(k *testkit.Kit, stdin string, args ...string) testkit.Reply {
	t := k.T
	k.Expect(0, "flow", "list")
	daemon, _ := k.Daemon()
	behind := k.Path("behind.sock")
	check.NoError(t, os.Rename(k.Dir.Control(), behind))
	listener, err := net.Listen("unix", k.Dir.Control())
	check.NoError(t, err)
	defer listener.Close()

	command := k.Command("holdfast", args...)
	command.Stdin = strings.NewReader(stdin)
	pending := k.Begin(command)
	for {
		caller, err := listener.Accept()
		check.NoError(t, err)
		request, err := http.ReadRequest(bufio.NewReader(caller))
		if errors.Is(err, io.EOF) { // It only looked whether anyone listens.
			check.NoError(t, caller.Close())
			continue
		}
		check.NoError(t, err)
		upstream, err := net.Dial("unix", behind)
		check.NoError(t, err)
		check.NoError(t, request.Write(upstream))
		answer, err := http.ReadResponse(bufio.NewReader(upstream), request)
		check.NoError(t, err)
		check.Same(t, "the status of the answer", answer.StatusCode, http.StatusOK)
		if request.Method == http.MethodPost {
			k.Kill(daemon.PID)
			check.NoError(t, errors.Join(answer.Body.Close(), listener.Close(), caller.Close(), upstream.Close()))
			return pending.Wait()
		}
		answer.Close = true
		check.NoError(t, errors.Join(answer.Write(caller), answer.Body.Close(), caller.Close(), upstream.Close()))
	}
}

func TestACommandWhoseAnswerIsLostDoesItsWorkOnce(t *testing.T) {
	k := testkit.Parallel(t)
	oneTask(k, "flow.hcl", "echo t >>ran; test -e mended")
	reply := loseAnswer(k, "", "flow", "run", "flow.hcl", "--json")
	check.Same(t, "the exit of flow run", reply.Code, 3)
	first := testkit.Decode[run.Detail](t, reply.Stdout).Run
	wantWords(k, "ran", "t")

	check.Same(t, "the exit of flow retry", loseAnswer(k, "", "flow", "retry", first).Code, 3)
	k.Write("mended", "")
	runFlow(k, 0, "retry", first)
	check.Same(t, "the exit of a redo", loseAnswer(k, "", "flow", "retry", first, "--redo", "f").Code, 0)
	wantWords(k, "ran", "t t t t")

	check.Same(t, "the reply of flow purge", loseAnswer(k, "", "flow", "purge", first), testkit.Reply{Stdout: first + "\n"})
	check.Same(t, "the number of runs left", len(listRuns(k)), 3)
}

func TestASecondRetryIsToldOfTheFirst(t *testing.T) {
	k := testkit.Parallel(t)
	oneTask(k, "flow.hcl", "test -e mended")
	first := runFlow(k, 3, "run", "flow.hcl").Run
	k.Write("mended", "")
	second := runFlow(k, 0, "retry", first).Run
	check.Mentions(t, k.Expect(0, "flow", "retry", first).Stderr, "retried already, as run "+second)
	check.Mentions(t, k.Expect(0, "flow", "show", first).Stdout, "Retries:", second)
	check.Mentions(t, k.Expect(0, "flow", "show", second).Stdout, "Retry of:", first)
	check.Mentions(t, k.Expect(3, "flow", "watch", first).Stderr, "flow watch "+second)
}

func TestAQueuedRunSaysWhomItWaitsForAndThatItExpired(t *testing.T) {
	k := testkit.Parallel(t)
	oneTask(k, "hold.hcl", pause)
	oneTask(k, "flow.hcl", "echo t >>ran")
	holder := detachRun(k, "hold.hcl", "--exclusive", "web")
	queued := detachRun(k, "flow.hcl", "--exclusive", "web")
	check.Mentions(t, k.Expect(0, "flow", "show", queued).Stdout, "Waits for:  run "+holder)
	check.Mentions(t, k.Expect(0, "flow", "list", "--state", "waiting").Stdout, "queued for web")

	reply := k.Expect(3, "flow", "run", "flow.hcl", "--exclusive", "web", "--expires", "50ms")
	check.Mentions(t, reply.Stdout, "expired, and was cancelled")
	check.Mentions(t, reply.Stderr, "expired after 50ms")
	k.KillDaemon()
	k.Write("go", "")
	runFlow(k, 0, "watch", queued)
	wantWords(k, "ran", "t")

	for _, bad := range [][]string{{"--exclusive", ""}, {"--exclusive", "a\nb"}, {"--exclusive", strings.Repeat("x", 257)}, {"--expires", "0s"}, {"--expires", "5"}} {
		check.Mentions(t, k.Expect(2, append([]string{"flow", "run", "flow.hcl"}, bad...)...).Stderr, bad[0][2:])
	}
}

func TestAnExpiryStopsATask(t *testing.T) {
	k := testkit.Parallel(t)
	oneTask(k, "flow.hcl", "exec sleep 600")
	detail := runFlow(k, 3, "run", "flow.hcl", "--expires", "300ms")
	wantStates(t, detail, "f::t", "cancelled")
	check.Mentions(t, k.Expect(0, "flow", "show", detail.Run).Stdout, "Expired:")
	check.Same(t, "the number of IDs", len(k.Status().IDs), 0)
}

func TestAStrayKeepsItsRunsExclusiveName(t *testing.T) {
	k := strayKit(t)
	oneTask(k, "flow.hcl", straying)
	k.Write("go", "")
	holder := runFlow(k, 3, "run", "flow.hcl", "--exclusive", "web").Run
	stray := testkit.ReadPID(t, k.Path("pid"))
	next := detachRun(k, "flow.hcl", "--exclusive", "web")
	k.KillDaemon()
	check.Mentions(t, k.Expect(0, "flow", "show", next).Stdout, "run "+holder+" (it has ended, but f::t has left", fmt.Sprint("pid ", stray))
	check.Mentions(t, k.Expect(2, "flow", "purge", holder).Stderr, "keeps its exclusive name")
	wantWords(k, "ran", "x")
	k.Write("mute", "") // which leaves one process
	testkit.AwaitFile(t, k.Path("muted"))
	k.Kill(stray)
	runFlow(k, 0, "watch", next)
}
