package homes_test

import (
	"os"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

func TestNoDriftOfAHostsFilesStartsAnIDUnclaimed(t *testing.T) {
	r := newRig(t).serveLocal(copyAll)
	r.a.Expect(0, "ensure", "app@t")
	r.a.Expect(0, "stop", "app@t")
	own := testkit.With("ensure app@t", r.a.Child()...)
	for _, drift := range []struct {
		name   string
		change func()
	}{
		{"no scope", func() { r.b.declare() }},
		{"no service", func() { check.NoError(t, os.Remove(r.b.Path("config", "app.hcl"))) }},
		{"no fleet block", func() { check.NoError(t, os.Remove(r.b.Path("config", "fleet.hcl"))) }},
		{"a typo", func() { r.b.Write("config/other.hcl", `service "y" { comand = ["true"] }`) }},
	} {
		drift.change()
		r.b.Run("reload")
		check.Same(t, drift.name+", after a reload", r.b.refused(own...), "elsewhere a")
		r.b.Expect(0, "shutdown")
		check.Same(t, drift.name+", after a restart", r.b.refused(own...), "elsewhere a")
	}
	check.Mentions(t, r.b.fails(testkit.With("ensure app@t --scope host", r.a.Child()...)...), "fleet withdraw app")

	r.etcd.Kill()
	r.b.Expect(0, "shutdown")
	check.Mentions(t, r.b.fails(own...), "cannot use etcd")
	r.b.Expect(0, "shutdown")
	r.b.Write("state/fleet/services.json", "{")
	check.Mentions(t, r.b.fails(own...), "cannot tell which services")
	check.Same(t, "the starts", len(r.a.Noted("start")), 1)
}

func TestAServiceThatJoinsTheFleetKeepsItsLiveIDsAndItsData(t *testing.T) {
	r := newRig(t).serve()
	live := r.b.Result(0, "ensure", "app@live")
	r.b.Expect(0, "ensure", "app@dormant")
	r.b.Expect(0, "stop", "app@dormant")
	r.b.Expect(0, "ensure", "app@unpaid")
	r.b.Expect(0, "disable", "app@unpaid")
	// Only a's files change, and it is asked before b can have heard.
	r.a.declare(fleetScope, `storage = "local"`)
	r.a.Expect(0, "reload")
	for _, id := range []string{"app@live", "app@dormant"} {
		testkit.Eventually(t, id+" is b's", func() bool { return testkit.ResultOf(t, r.a.Start("--json", "ensure", id)).Host == "b" })
	}
	check.Same(t, "the starts", len(r.a.Noted("start")), 3)
	check.Same(t, "one that was disabled on b alone", r.a.refused("ensure", "app@unpaid"), "disabled")
	check.Same(t, "the scope of the live one", r.b.Entry("app@live").Scope, "fleet")
	check.Same(t, "its pid", r.b.Result(0, "ensure", "app@live", "--scope", "fleet").PID, live.PID)
	check.Same(t, "whether the dormant one resumes", r.b.Result(0, "ensure", "app@dormant").Resumed, true)
}

func TestAReloadSaysWhichLiveIDItCannotClaim(t *testing.T) {
	r := newRig(t)
	for _, h := range r.hosts() {
		h.Declare("app", h.Child())
		h.Expect(0, "ensure", "app")
	}
	r.b.Expect(0, "shutdown")
	r.a.Declare("app", r.a.Child(), fleetScope)
	r.a.Expect(0, "reload")
	r.b.Declare("app", r.b.Child(), fleetScope)
	check.Mentions(t, r.b.fails("reload"), `"app" belongs to host "a"`)
	check.Mentions(t, r.b.Expect(5, "ensure", "app").Stderr, "it also runs here")
	check.Same(t, "its state", r.b.Entry("app").State, ipc.StateReady)
	r.a.Expect(0, "stop", "app")
	r.b.gets("app")
	check.Same(t, "on the other host", r.a.refused("ensure", "app"), "elsewhere b")
}

func TestAServiceAndAHostCanBeTakenOutOnPurpose(t *testing.T) {
	r := newRig(t).serve(fleetScope, `storage = "local"`)
	r.a.Expect(0, "ensure", "app@t")
	r.a.Expect(0, "stop", "app@t")
	withdraw := func(want string) {
		t.Helper()
		testkit.Eventually(t, "the withdrawal works", func() bool { return r.a.Run("fleet", "withdraw", "app").Code == 0 })
		services := r.a.fleet().Services
		check.Same(t, "the services that are left", len(services) == 1 && services[0].Storage == want || len(services) == 0 && want == "", true)
	}
	r.a.declare(fleetScope)
	r.a.Expect(0, "reload")
	check.Mentions(t, r.a.fails("fleet", "withdraw", "app"), `the files of host "b"`)
	r.serve(fleetScope)
	check.Same(t, "before the withdrawal", r.b.refused("ensure", "app@t"), "elsewhere a")
	withdraw("shared")
	r.b.gets("app@t")
	r.b.Expect(0, "stop", "app@t")

	check.NoError(t, os.Remove(r.b.Path("config", "fleet.hcl")))
	r.b.declare()
	check.Mentions(t, r.b.Expect(0, "reload").Stderr, "fleet forget b")
	r.b.Expect(0, "fleet", "forget", "b")
	r.b.Expect(0, "shutdown")
	r.b.Expect(0, "ensure", "app@b")
	check.Same(t, "the scope on the host that has left", r.b.Entry("app@b").Scope, "")

	r.a.declare()
	r.a.Expect(0, "reload")
	withdraw("")
	r.a.Expect(0, "ensure", "app@a")
	check.Same(t, "the scope once the service is out", r.a.Entry("app@a").Scope, "")
}
