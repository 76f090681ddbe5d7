package gateway_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

var posts = flag.Int("posts", 1500, "how many requests TestEachPostIsHandledOnceByItsKey sends")

// eachAddress runs test with the line that puts a service on a port, and with none.
func eachAddress(t *testing.T, test func(t *testing.T, r *rig, address string)) {
	t.Parallel()
	for name, line := range map[string]string{"socket": "", "port": `port = "auto"`} {
		t.Run(name, func(t *testing.T) { test(t, newRig(t), line) })
	}
}

// crowd sends 200 requests at once, and returns the answers' bodies.
func (r *rig) crowd(path string) map[string]int {
	var pending []<-chan answer
	for range 200 {
		pending = append(pending, r.later("alice", path))
	}
	bodies := map[string]int{}
	for _, done := range pending {
		bodies[r.ok(<-done)]++
	}
	return bodies
}

func TestColdCrowdGetsOneProcess(t *testing.T) {
	eachAddress(t, func(t *testing.T, r *rig, address string) {
		r.app(address)
		r.serve(byHost)
		bodies := r.crowd("/")
		check.Same(t, "the answers of the one process", bodies[fmt.Sprint("app@alice ", r.Entry("app@alice").PID)], 200)
		check.Same(t, "the number of starts", r.noted("start"), 1)
	})
}

func TestKeptConnectionsLetAnIDSleep(t *testing.T) {
	eachAddress(t, func(t *testing.T, r *rig, address string) {
		r.app(address, `idle_timeout = "200ms"`)
		r.serve(byHost)
		first := r.ok(r.get("alice", "/"))
		r.Await("app@alice", ipc.StateDormant)
		if second := r.ok(r.get("alice", "/")); second == first {
			t.Errorf("%s answered after its stop", first)
		}
	})
}

// postAll has each client send bursts, to one of its own keys at a time. It wants
// every request in the journal once, under its key. A refusal for capacity comes
// before anything is sent, so such a request is repeated; it returns how many were.
func (r *rig) postAll(total, clients, keysEach int) (refusals int64) {
	var sent, refused atomic.Int64
	post := func(key string, n int64) (pid string) {
		for !r.t.Failed() {
			a := r.send(r.request(http.MethodPost, key, "/note", strings.NewReader(fmt.Sprintf("for app@%s %d", key, n))))
			if a.header.Get("Holdfast-Reason") != "at-capacity" {
				if a.status != http.StatusOK || a.body != "app@"+key {
					r.t.Errorf("request %d for %s: %d %s", n, key, a.status, a.body)
				}
				return a.header.Get("Pid")
			}
			refused.Add(1)
			time.Sleep(10 * time.Millisecond)
		}
		return ""
	}
	var all sync.WaitGroup
	for client := range clients {
		all.Go(func() {
			random := rand.New(rand.NewPCG(1, uint64(client)))
			// The pause between bursts grows until it finds the process replaced, and
			// shrinks until it does not. So bursts keep coming at the moment of the stop.
			pause, growth, pid := 60*time.Millisecond, 40, ""
			for ; !r.t.Failed(); time.Sleep(pause) {
				key, before := fmt.Sprintf("k%d-%d", client, random.IntN(keysEach)), pid
				for range 1 + random.IntN(20) {
					n := sent.Add(1)
					if n > int64(total) {
						return
					}
					pid = post(key, n)
				}
				if before != "" && pid != before {
					pause, growth = pause*96/100, 4
				} else {
					pause += pause * time.Duration(growth) / 100
				}
			}
		})
	}
	all.Wait()
	handled := map[int]int{}
	for line := range strings.Lines(r.Read("journal")) {
		var by, meant string
		var n int
		if _, err := fmt.Sscanf(line, "%s for %s %d", &by, &meant, &n); err == nil && by == meant {
			handled[n]++
		} else if !strings.HasSuffix(line, " start\n") {
			r.t.Fatalf("the journal has %q", line)
		}
	}
	for n := 1; n <= total; n++ {
		check.Same(r.t, fmt.Sprint("how often request ", n, " was handled"), handled[n], 1)
	}
	return refused.Load()
}

func TestEachPostIsHandledOnceByItsKey(t *testing.T) {
	eachAddress(t, func(t *testing.T, r *rig, address string) {
		const clients = 12
		r.app(address, `idle_timeout = "40ms"`)
		r.serve(byHost)
		r.postAll(*posts, clients, 1)
		t.Logf("%d requests, %d starts", *posts, r.noted("start"))
		if r.noted("start") == clients {
			t.Error("nothing was stopped and woken again")
		}
	})
}

func TestKeysThatTakeTurnsOnOnePort(t *testing.T) {
	r := newRig(t)
	address := testkit.FreeAddress(t)
	r.declare([]string{r.appPath(), address}, fmt.Sprintf(`ready = "tcp:%s"`, address), `idle_timeout = "40ms"`, "max_instances = 1")
	r.serve(byHost)
	refusals := r.postAll(*posts/10, 2, 2)
	t.Logf("%d starts, %d refusals for capacity", r.noted("start"), refusals)
}

func TestAKeptConnectionDoesNotPreventAnEviction(t *testing.T) {
	r := newRig(t)
	r.app(`idle_timeout = "1h"`, "max_instances = 1")
	r.serve(byHost)
	for _, instance := range []string{"alice", "bob"} {
		check.Mentions(t, r.ok(r.get(instance, "/")), "app@"+instance)
	}
	check.Same(t, "the state of the first", r.Entry("app@alice").State, ipc.StateDormant)
}

func TestARequestThatMayHaveBeenSeenIsNotRepeated(t *testing.T) {
	r := newRig(t)
	r.app()
	r.serve(byHost)
	r.ok(r.get("alice", "/")) // net/http repeats a GET only on a connection that was kept
	r.refused(r.get("alice", "/drop"), 502, "no-answer")
	check.Same(t, "how often it came", r.noted("drop"), 1)
}

func TestFailedStartsAreTold(t *testing.T) {
	r := newRig(t)
	r.app("max_instances = 2")
	r.Declare("stuck", []string{"true"}, "launcher = true", `ready_timeout = "50ms"`, `kill_grace = "50ms"`)
	r.Declare("late", []string{"sleep", "600"}, `ready_timeout = "50ms"`)
	r.serve(`route "stuck" { host = "stuck.localhost" }`, `route "late" { host = "late.localhost" }`, byHost)
	r.Write("broken.broken", "")
	r.refused(r.get("broken", "/"), 502, "start-failed")
	check.Mentions(t, r.Read("proxy.log"), "app@broken", "exited with code 1")
	r.refused(r.get("stuck", "/"), 503, "retained")
	r.refused(r.get("late", "/"), 504, "slow-start")
	r.ok(r.get("alice", "/"))

	slow := r.Write("bob.slow", "")
	r.configure(byHost, `wake_timeout = "100ms"`)
	r.reload("reloaded")
	r.refused(r.get("bob", "/"), 504, "slow-start")
	r.configure(byHost)
	r.reload("reloaded")
	check.NoError(t, os.Remove(slow))
	r.ok(r.get("bob", "/"))
	check.Same(t, "the starts of the slow one", r.noted("app@bob start"), 1)
	r.refused(r.get("carol", "/"), 503, "at-capacity")
}

func TestAStrangersListenerGetsNoRequest(t *testing.T) {
	r := newRig(t)
	address := testkit.FreeAddress(t)
	r.Begin(r.Command(r.appPath(), address))
	r.awaitListener(address)
	r.declare([]string{"sleep", "600"}, fmt.Sprintf(`ready = "tcp:%s"`, address))
	r.serve(byHost)
	r.refused(r.get("alice", "/drop"), 502, "foreign-listener")

	// This one begins to listen only once the ID's own process runs.
	late := testkit.FreeAddress(t)
	r.declare([]string{"sleep", "600"}, fmt.Sprintf(`ready = "tcp:%s"`, late))
	r.Expect(0, "reload")
	waiting := r.later("bob", "/drop")
	testkit.Eventually(t, "its process runs", func() bool { return r.Entry("app@bob").PID != 0 })
	r.Begin(r.Command(r.appPath(), late))
	r.refused(<-waiting, 502, "foreign-listener")
	r.refused(r.get("bob", "/drop"), 502, "foreign-listener")
	check.Same(t, "the requests that they got", r.noted("drop"), 0)
}

func TestOnlyKnownKeysAreWokenWithoutCreate(t *testing.T) {
	r := newRig(t)
	r.app()
	r.serve(`route "app" { host = "{instance}.localhost" }`)
	r.refused(r.get("alice", "/"), 404, "unknown-id")
	r.refused(r.get("a_b", "/"), 404, "invalid-instance")
	check.Same(t, "the number of IDs", len(r.Status().IDs), 0)
	r.Expect(0, "ensure", "app@alice")
	r.Expect(0, "stop", "app@alice")
	check.Mentions(t, r.ok(r.get("ALICE", "/")), "app@alice")
}

func TestAServiceThatTheDaemonHasNotReadIsExplained(t *testing.T) {
	r := newRig(t)
	r.Expect(0, "daemon", "--detach")
	r.app()
	r.serve(byHost)
	r.refused(r.get("alice", "/"), 502, "start-failed")
	check.Mentions(t, r.Read("proxy.log"), "holdfast reload")
	r.Expect(0, "reload")
	r.ok(r.get("alice", "/"))
}

func TestNewKeysAreRateLimited(t *testing.T) {
	r := newRig(t)
	r.app()
	r.serve(strings.Replace(byHost, "true", "true\ncreate_per_minute = 1", 1))
	r.crowd("/") // which is one new key
	r.refused(r.get("bob", "/"), 429, "rate-limited")
	r.reload("reloaded")
	r.refused(r.get("bob", "/"), 429, "rate-limited")
	r.Expect(0, "stop", "app@alice")
	r.ok(r.get("alice", "/"))
	check.Same(t, "the number of IDs", len(r.Status().IDs), 1)
}

func TestAMemberOfTheAccessGroupCanRunIt(t *testing.T) {
	eachAddress(t, func(t *testing.T, r *rig, address string) {
		testkit.NeedRoot(t)
		r.app(address)
		r.Write("config/access.hcl", `access { group = "61001" }`)
		r.configure(byHost)
		r.Expect(0, "daemon", "--detach")
		r.serveAs(r.As(61010, 61010, 61001))
		r.ok(r.get("alice", "/"))

		r.KillDaemon()
		waiting := r.later("bob", "/")
		r.Expect(0, "daemon", "--detach")
		check.Mentions(t, r.ok(<-waiting), "app@bob")

		r.Write("config/access.hcl", `access { group = "61002" }`)
		r.Expect(0, "reload")
		r.refused(r.get("carol", "/"), 503, "unavailable")
		check.Mentions(t, r.Read("proxy.log"), "access denied")
	})
}
