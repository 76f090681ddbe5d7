package homes_test

import (
	"os"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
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

	r.a.Expect(0, "disable", "app@t")
	r.a.declare()
	r.a.Expect(0, "reload")
	check.Mentions(t, r.a.fails("fleet", "withdraw", "app"), "are disabled")
	r.a.Expect(0, "enable", "app@t")
	withdraw("")
	r.a.Expect(0, "ensure", "app@a")
	check.Same(t, "the scope once the service is out", r.a.Entry("app@a").Scope, "")
}

func TestAnExecThatHasQueuedSinceBeforeTheScopeIsClaimed(t *testing.T) {
	r := newRig(t).serve()
	r.a.Expect(0, "ensure", "app")
	r.a.Start("exec", "app", "--wait", "--", "sleep", "600")
	r.serve(fleetScope)
	r.a.Expect(0, "stop", "app")
	r.a.Await("app", ipc.StateRunning)
	check.Same(t, "on the other host", r.b.refused("ensure", "app"), "elsewhere a")
}

func TestALateHostChangesNoHomeAndRunsBesideNoOther(t *testing.T) {
	r := newRig(t)
	block := r.b.Read("config/fleet.hcl")
	check.NoError(t, os.Remove(r.b.Path("config", "fleet.hcl")))
	r.b.declare()
	r.b.Expect(0, "ensure", "app@t")
	r.a.Declare("app", []string{r.a.Child()[0], "-evidence", r.b.Path("evidence")}, fleetScope, `storage = "local"`)
	r.a.Expect(0, "ensure", "app@t")

	r.b.Write("config/fleet.hcl", block)
	r.b.declare(fleetScope, `storage = "local"`)
	check.Mentions(t, r.b.fails("reload"), "stop it here")
	check.Mentions(t, r.b.fails("fleet", "drain"), "it also runs here")
	r.a.Expect(0, "stop", "app@t")
	testkit.Eventually(t, "b has the claim", func() bool { return r.a.Entry("app@t").Host == "b" })
	check.Same(t, "on the home", r.a.refused("ensure", "app@t"), "elsewhere b")
	check.Same(t, "on the late host", r.b.refused("ensure", "app@t"), "elsewhere a")
	r.b.Expect(0, "stop", "app@t")
	check.Same(t, "the homes", r.a.homes(), "app@t")
}

func TestABlockThatLeadsElsewhereIsRefused(t *testing.T) {
	r := newRig(t).serve(fleetScope)
	r.a.Expect(0, "ensure", "app")
	other := testkit.NewEtcd(t)
	testkit.StartEtcd(t, other, etcd.Config{})
	for want, drift := range map[string]func(){
		"another prefix":     func() { r.b.Join(r.etcd.URL, "b", beat, `prefix = "/typo/"`) },
		"still works":        func() { r.b.Join("http://"+testkit.FreeAddress(t), "b", beat) },
		"is another fleet's": func() { r.b.Join(other.URL, "b", beat) },
	} {
		drift()
		check.Mentions(t, r.b.fails("reload"), want)
		r.b.Expect(0, "shutdown")
		check.Same(t, want+", after a restart", r.b.refused("ensure", "app"), "elsewhere a")
	}
}

func TestAHostWithAMistakeInItsFilesIsGivenNoID(t *testing.T) {
	r := newRig(t).serveLocal(copyAll)
	r.a.Expect(0, "ensure", "app@a")
	r.b.Expect(0, "ensure", "app@b")
	r.b.Write("config/other.hcl", `service "y" { comand = ["true"] }`)
	r.b.Expect(0, "shutdown")
	r.b.fleet() // which returns once it has joined
	check.Mentions(t, r.a.fails("fleet", "move", "app@a", "b"), "has a mistake in its service files")
	check.Mentions(t, r.b.Expect(1, "fleet", "drain").Stderr, "the service files have mistakes")
}
