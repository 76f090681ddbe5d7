package fleet_test

import (
	"os"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

func TestFilesWithAMistakeDoNotHideAServicesScope(t *testing.T) {
	p := newPair(t, patient)
	for _, k := range []*testkit.Kit{p.a, p.b} {
		k.Declare("agent", p.a.Child(), `scope = "fleet"`)
	}
	p.b.Expect(0, testkit.With("ensure local", p.b.Child()...)...)
	p.b.Expect(0, "stop", "local")
	p.a.Expect(0, "ensure", "agent@1")
	p.b.Expect(5, "ensure", "agent@1")
	p.b.KillDaemon()
	p.b.Write("config/typo.hcl", "service {")
	for _, verb := range []string{"exec", "ensure", "restart"} {
		check.Mentions(t, p.b.Expect(5, verb, "agent@1", "--", "true").Stderr, `held by host "a"`)
	}
	p.b.Expect(0, testkit.With("start agent@1 --restart always", p.a.Child()...)...)
	testkit.Eventually(t, "b stands by", func() bool { return strings.Contains(p.b.Entry("agent@1").Detail, `held by host "a"`) })
	p.b.Expect(0, p.ensure("x")...)
	p.a.Expect(5, p.ensure("x")...)

	t.Log("a host that remembers neither, as after an upgrade, cannot tell")
	p.b.KillDaemon()
	check.NoError(t, os.Remove(p.b.Dir.Join("fleet", "block.json")))
	check.NoError(t, os.Remove(p.b.Dir.Join("fleet", "services.json")))
	for _, verb := range []string{"exec", "ensure", "start", "restart"} {
		check.Mentions(t, p.b.Expect(2, verb, "agent@2", "--", "true").Stderr, "cannot tell the scope", "holdfast reload")
	}
	check.Mentions(t, p.b.Expect(2, p.ensure("y")...).Stderr, "typo.hcl")
	p.b.Expect(0, "exec", "job", "--scope", "host", "--", "true")
	p.b.Expect(0, "ensure", "local")
}

func TestAProcessWhoseClaimIsLostEverywhereIsStopped(t *testing.T) {
	p := newPair(t, brisk)
	child := p.await(p.a, "x", "ready").PID
	p.a.KillDaemon()
	check.NoError(t, os.RemoveAll(p.a.Dir.Join("fleet")))
	p.await(p.b, "x", "host-silent")
	p.b.Expect(0, "fleet", "attest", "a", "a mistake")
	p.b.Expect(0, testkit.With("start x --scope fleet", p.b.Child()...)...)
	p.b.Await("x", ipc.StateReady)
	p.a.Expect(0, "reload")
	check.Same(t, "why it ended", p.a.Await("x", ipc.StateDormant).LastExit.Cause, "taken")
	testkit.IsGone(t, child)
}

func TestANewCommandKeepsTheScopeOfALiveOrOrderedID(t *testing.T) {
	p := newPair(t, patient)
	p.a.Expect(0, p.ensure("x")...)
	p.a.Expect(0, testkit.With("restart x", p.a.Child()...)...)
	check.Same(t, "the scope", p.a.Entry("x").Scope, "fleet")
	p.b.Expect(0, testkit.With("start x --scope fleet --restart always", p.a.Child()...)...)
	p.b.Await("x", ipc.StateBackoff)
	p.b.Expect(5, testkit.With("ensure x", p.a.Child()...)...)
	p.b.Expect(5, "stop", "x")
	check.Same(t, "its state on b, whose order is withdrawn", p.b.Entry("x").State, ipc.StateDormant)
	p.a.Expect(0, testkit.With("restart x --scope host", p.a.Child()...)...)
	check.Same(t, "the IDs that are claimed", len(status(p.a).IDs), 0)
}
