package ensure_test

import (
	"os"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

func TestAnOverrideOutdatesOnlyItsID(t *testing.T) {
	k := testkit.Parallel(t)
	k.Declare("a", k.Child(), `env = { LEVEL = "1" }`)
	k.Expect(0, "ensure", "a@big")
	k.Expect(0, "ensure", "a@small")
	reload := func(outdated bool) {
		t.Helper()
		k.Expect(0, "reload")
		check.Same(t, "whether a@big is outdated", k.Entry("a@big").Outdated, outdated)
		check.Same(t, "whether a@small is outdated", k.Entry("a@small").Outdated, false)
	}

	override := k.Write("config/0.hcl", `service "a@big" { env = { LEVEL = "2" } }`)
	reload(true)
	k.Expect(0, "restart", "a@big")
	reload(false)
	check.NoError(t, os.Remove(override))
	reload(true)
}

func TestAnOverrideStartsItsID(t *testing.T) {
	k := testkit.Parallel(t)
	k.Declare("a", k.Child())
	k.Expect(0, "daemon", "--detach")
	k.Write("config/0.hcl", `service "a@early" { autostart = true }`)
	k.Expect(0, "reload")
	k.Await("a@early", ipc.StateReady)
	check.Same(t, "the starts", len(k.Noted("start")), 1)

	t.Log("its stop holds against the next daemon")
	k.Expect(0, "stop", "a@early")
	k.KillDaemon()
	k.Write("config/1.hcl", `service "a@late" { autostart = true }`)
	k.Expect(0, "daemon", "--detach")
	k.Await("a@late", ipc.StateReady)
	check.Same(t, "the state of a@early", k.Entry("a@early").State, ipc.StateDormant)
}
