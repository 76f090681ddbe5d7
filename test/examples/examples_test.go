package examples_test

import (
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

var buildWorker = sync.OnceValue(func() error { return testkit.Build("examples/worker", false) })

func TestTheDemo(t *testing.T) {
	k := testkit.Parallel(t)
	check.NoError(t, buildWorker())
	demo, err := filepath.Abs("../../examples/demo.sh")
	check.NoError(t, err)
	k.Env = append(k.Env, "TMPDIR="+k.Scratch)
	reply := k.Begin(k.Command("sh", demo)).Wait()
	if reply.Code != 0 {
		t.Fatalf("%+v", reply)
	}
	check.Mentions(t, reply.Stdout, "kill-unconfirmed", "observed=exited")
	left, _ := filepath.Glob(k.Path("tmp.*"))
	check.Same(t, "the number of directories that it leaves", len(left), 0)
}

func TestTheConversationExampleResumes(t *testing.T) {
	k := testkit.Parallel(t)
	check.NoError(t, buildWorker())
	services, err := os.ReadFile("../../examples/services/conversations.hcl")
	check.NoError(t, err)
	k.Config = filepath.Dir(k.Write("examples/services/conversations.hcl", string(services)))
	check.NoError(t, os.Symlink(filepath.Dir(testkit.Binary()), k.Path("bin")))
	say := func(id, text string) string {
		return k.Begin(k.Command("worker", "say", k.Result(0, "ensure", id).Socket, text)).Wait().Stdout
	}
	check.Mentions(t, say("chat@alpha", "one"), `["one"]`)
	check.Mentions(t, say("chat@beta", "other"), `["other"]`)
	k.Kill(k.Entry("chat@alpha").PID)
	k.Await("chat@alpha", ipc.StateDormant)
	check.Mentions(t, say("chat@alpha", "two"), `["one" "two"]`)

	t.Log("the transcript decides, and not what holdfast remembers")
	k.Expect(0, "stop", "chat@beta")
	check.NoError(t, os.Remove(k.Path("examples/services/chats/beta/chat.transcript")))
	check.Mentions(t, say("chat@beta", "anew"), `["anew"]`)
}

func TestTheGoClientExample(t *testing.T) {
	k := testkit.Parallel(t)
	check.NoError(t, testkit.Build("examples/client", false))
	k.Expect(0, "daemon", "--detach")
	reply := k.Begin(k.Command("client", append([]string{k.Dir.Control(), "a"}, k.Child()...)...)).Wait()
	check.Same(t, "what it prints", reply.Stdout, k.Entry("a").Socket+"\n")
}
