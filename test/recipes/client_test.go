package recipes_test

import (
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

func TestFromPython(t *testing.T) { testClient(t, "python3", "ensure.py") }

func TestFromNode(t *testing.T) { testClient(t, "node", "ensure.mjs") }

func testClient(t *testing.T, interpreter, file string) {
	k := testkit.Parallel(t)
	interpreter, file = testkit.Need(t, interpreter), install(k, file)
	k.Declare("app", k.Child())
	k.Declare("slow", k.Child("-bind-gate", k.Path("gate")))
	k.Declare("tcp", k.Child("-tcp", "127.0.0.1:{port}"), `port = "auto"`)
	k.Declare("broken", []string{"sh", "-c", "exit 7"})
	ensure := func(id string) *testkit.Pending { return k.Begin(k.Command(interpreter, file, id)) }
	succeeds := func(caller *testkit.Pending, want func() string) {
		t.Helper()
		reply := caller.Wait()
		check.Same(t, "the reply", reply, testkit.Reply{Stdout: want() + "\n"})
	}
	fails := func(id, message string) {
		t.Helper()
		reply := ensure(id).Wait()
		check.Same(t, "the exit", reply.Code, 1)
		check.Mentions(t, reply.Stderr, "Error: "+id+": ", message)
	}

	t.Log("with no daemon")
	fails("nothing", "matches no service")
	k.KillDaemon()
	succeeds(ensure("app@é"), func() string { return k.Await("app@é", ipc.StateReady).Socket })

	t.Log("the daemon dies under a request")
	caller := ensure("slow")
	k.AwaitNoted("start", 2)
	k.KillDaemon()
	k.Write("gate", "")
	succeeds(caller, func() string { return k.Await("slow", ipc.StateReady).Socket })
	check.Same(t, "the number of starts", len(k.Noted("start")), 2)

	t.Log("through the API alone")
	k.Env = append(k.Env, "PATH=/usr/bin:/bin:/usr/sbin")
	succeeds(ensure("tcp"), func() string { return k.Await("tcp", ipc.StateReady).Address })
	fails("broken", "code 7")
	fails("nothing", "matches no service")
}
