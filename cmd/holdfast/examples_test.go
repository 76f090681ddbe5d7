package main_test

import (
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/holdfast/holdfast/internal/testkit"
	"github.com/holdfast/holdfast/ipc"
)

var buildWorker = sync.OnceValue(func() error { return testkit.Build("examples/worker", false) })

func TestTheDemo(t *testing.T) {
	k := parallelKit(t)
	noError(t, buildWorker())
	demo, err := filepath.Abs("../../examples/demo.sh")
	noError(t, err)
	k.Env = append(k.Env, "TMPDIR="+k.Scratch)
	reply := k.Begin(k.Command("sh", demo)).Wait()
	if reply.Code != 0 {
		t.Fatalf("%+v", reply)
	}
	mentions(t, reply.Stdout, "kill-unconfirmed", "observed=exited")
	left, _ := filepath.Glob(k.Path("tmp.*"))
	same(t, "the number of directories that it leaves", len(left), 0)
}

func TestTheConversationExampleResumes(t *testing.T) {
	k := parallelKit(t)
	noError(t, buildWorker())
	services, err := os.ReadFile("../../examples/services/conversations.hcl")
	noError(t, err)
	k.Config = filepath.Dir(k.Write("examples/services/conversations.hcl", string(services)))
	noError(t, os.Symlink(filepath.Dir(testkit.Binary()), k.Path("bin")))
	say := func(id, text string) string {
		return k.Begin(k.Command("worker", "say", k.Result(0, "ensure", id).Socket, text)).Wait().Stdout
	}
	mentions(t, say("chat@alpha", "one"), `["one"]`)
	mentions(t, say("chat@beta", "other"), `["other"]`)
	k.Kill(k.Entry("chat@alpha").PID)
	k.Await("chat@alpha", ipc.StateDormant)
	mentions(t, say("chat@alpha", "two"), `["one" "two"]`)
}

func TestTheGoClientExample(t *testing.T) {
	k := parallelKit(t)
	noError(t, testkit.Build("examples/client", false))
	k.Expect(0, "daemon", "--detach")
	reply := k.Begin(k.Command("client", append([]string{k.Dir.Control(), "a"}, k.Child()...)...)).Wait()
	same(t, "what it prints", reply.Stdout, k.Entry("a").Socket+"\n")
}
