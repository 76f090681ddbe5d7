package flow_test

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/run"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/sys/unixsock"
)

// loseAnswer runs a command whose first POST a daemon carries out, and then dies before
// the answer has arrived. For that the command talks to a relay in another directory.
func loseAnswer(k *testkit.Kit, args ...string) testkit.Reply {
	k.Expect(0, "flow", "list")
	relayed := *k
	relayed.Dir = places.Dir(k.Path("relay"))
	check.NoError(k.T, os.MkdirAll(string(relayed.Dir), 0o700))
	listener, err := net.Listen("unix", relayed.Dir.Control())
	check.NoError(k.T, err)

	relay := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: "holdfast"})
	relay.Transport = &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return unixsock.Dial(ctx, k.Dir.Control())
	}}
	var lost atomic.Bool
	answered, replaced := make(chan struct{}), make(chan struct{})
	relay.ModifyResponse = func(answer *http.Response) error {
		if answer.Request.Method == http.MethodPost && !lost.Swap(true) {
			close(answered)
			<-replaced
			panic(http.ErrAbortHandler)
		}
		return nil
	}
	server := &http.Server{Handler: relay}
	defer server.Close()
	go func() { _ = server.Serve(listener) }() // it ends with the server

	pending := relayed.Start(args...)
	select {
	case <-pending.Done():
		k.T.Fatalf("the command ended before it had sent anything: %+v", pending.Wait())
	case <-answered:
	}
	k.KillDaemon()
	k.Expect(0, "flow", "list")
	close(replaced)
	return pending.Wait()
}

func TestACommandWhoseAnswerIsLostDoesItsWorkOnce(t *testing.T) {
	k := testkit.Parallel(t)
	oneTask(k, "flow.hcl", "echo t >>ran; test -e mended")
	reply := loseAnswer(k, "flow", "run", "flow.hcl", "--json")
	check.Same(t, "the exit of flow run", reply.Code, 3)
	first := testkit.Decode[run.Detail](t, reply.Stdout).Run
	wantWords(k, "ran", "t")

	check.Same(t, "the exit of flow retry", loseAnswer(k, "flow", "retry", first).Code, 3)
	k.Write("mended", "")
	runFlow(k, 0, "retry", first)
	check.Same(t, "the exit of a redo", loseAnswer(k, "flow", "retry", first, "--redo", "f").Code, 0)
	wantWords(k, "ran", "t t t t")

	check.Same(t, "the reply of flow purge", loseAnswer(k, "flow", "purge", first), testkit.Reply{Stdout: first + "\n"})
	check.Same(t, "the number of runs left", len(listRuns(k)), 3)
}

func TestProgressWhoseAnswerIsLostIsNotedOnce(t *testing.T) {
	k := testkit.Parallel(t)
	k.Write("flow.hcl", askFlow(""))
	id := detachRun(k, "flow.hcl")
	awaitSuspension(k, id)
	asked := wordsOf(k, "asked")
	k.Env = append(k.Env, run.EnvCallbackToken+"="+asked[1])
	for notes := 1; notes <= 2; notes++ {
		check.Same(t, "the exit of flow complete", loseAnswer(k, "flow", "complete", asked[0], "--progress").Code, 0)
		check.Same(t, "the number of notes", len(stepIn(t, showRun(k, id), "f::ask").Notes), notes)
	}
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
