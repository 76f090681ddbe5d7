package gateway_test

import (
	"bufio"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

var rolledKeys = flag.Int("keys", 4, "how many keys TestARolloutLosesNoRequest rolls")

// patient is longer than any test may take, so a stop that waits for it never ends.
const patient = `drain_timeout = "1h"`

func (r *rig) awaitDrain(id string) {
	r.t.Helper()
	testkit.Eventually(r.t, id+" is being drained", func() bool { return strings.Contains(r.Entry(id).Detail, "a gateway has open") })
}

// The test's app dies at SIGTERM, so a request that it answers had finished before that.
func TestAStopLetsOpenRequestsFinishWhileNewOnesWait(t *testing.T) {
	for name, disturb := range map[string]func(r *rig, stop func()){
		"with no crash": func(_ *rig, stop func()) { stop() },
		"after a crash": func(r *rig, stop func()) {
			// The next daemon can know of the gateway only from the disk.
			check.NoError(r.t, r.gateway.Signal(unix.SIGSTOP))
			r.KillDaemon()
			r.Expect(0, "daemon", "--detach")
			stop()
			check.NoError(r.t, r.gateway.Signal(unix.SIGCONT))
		},
		"after a shutdown": func(r *rig, stop func()) {
			r.Expect(0, "shutdown")
			r.Expect(0, "daemon", "--detach")
			stop()
		},
		"through a crash": func(r *rig, stop func()) {
			stop()
			r.KillDaemon()
			r.Expect(0, "daemon", "--detach")
			r.awaitDrain("app@alice")
		},
	} {
		for _, verb := range []string{"stop", "restart"} {
			t.Run(verb+" "+name, func(t *testing.T) {
				r := newRig(t)
				r.app(patient)
				r.serve(byHost)
				open := r.later("alice", "/hold")
				r.awaitHeld(1)
				before := r.ok(r.get("alice", "/"))
				var stopping *testkit.Pending
				disturb(r, func() {
					stopping = r.Start(verb, "app@alice")
					r.awaitDrain("app@alice")
				})
				// A request that meets the old process on a kept connection is part of the drain, and one soon does not.
				next := make(chan answer, 1)
				go func() {
					a := r.get("alice", "/")
					for a.body == before {
						a = r.get("alice", "/")
					}
					next <- a
				}()
				r.Write("release", "")
				check.Same(t, "the open request's answer", r.ok(<-open), "released")
				check.Mentions(t, r.ok(<-next), "app@alice")
				check.Same(t, "the exit code", stopping.Wait().Code, 0)
			})
		}
	}
}

func TestARequestOutlastsAStopOfTheStartThatItWaitsFor(t *testing.T) {
	r := newRig(t)
	r.app()
	r.serve(byHost)
	slow := r.Write("alice.slow", "")
	waiting := r.later("alice", "/")
	testkit.Eventually(t, "it starts", func() bool { return r.noted("start") == 1 })
	r.Expect(0, "stop", "app@alice")
	check.NoError(t, os.Remove(slow))
	r.ok(<-waiting)
}

func TestWhatCannotHoldUpAStop(t *testing.T) {
	for name, prepare := range map[string]func(*rig){
		"a kept connection": func(r *rig) { r.ok(r.get("alice", "/")) },
		"another ID's request": func(r *rig) {
			r.later("bob", "/hold")
			r.awaitHeld(1)
		},
		"a gateway that has died": func(r *rig) {
			r.later("alice", "/hold")
			r.awaitHeld(1)
			r.Kill(r.gateway.Pid)
		},
		"one that has died with the daemon": func(r *rig) {
			r.later("alice", "/hold")
			r.awaitHeld(1)
			check.NoError(r.t, r.gateway.Signal(unix.SIGSTOP))
			r.KillDaemon()
			r.Kill(r.gateway.Pid)
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.app(patient)
			r.serve(byHost)
			r.Expect(0, "ensure", "app@alice")
			prepare(r)
			r.Expect(0, "stop", "app@alice")
			r.Write("release", "")
		})
	}
}

func TestTheDrainTimeoutEndsStreamsAndLeavesRequestsToTheProgram(t *testing.T) {
	r := newRig(t)
	// This stop signal is ignored, as by a server that winds down in its own time.
	r.app(`drain_timeout = "100ms"`, `stop_signal = "WINCH"`, `kill_grace = "1h"`)
	r.serve(byHost)
	stream, err := r.client.Do(r.request(http.MethodGet, "alice", "/events", nil))
	check.NoError(t, err)
	defer stream.Body.Close()
	open := r.later("alice", "/hold")
	r.awaitHeld(1)
	pid := r.Entry("app@alice").PID
	stopping := r.Start("stop", "app@alice")
	if _, err := io.Copy(io.Discard, bufio.NewReader(stream.Body)); err == nil {
		t.Error("the stream was cut, and looks whole")
	}
	r.AwaitEvent("app@alice", "drain_timeout")
	r.Write("release", "")
	check.Same(t, "the open request's answer", r.ok(<-open), "released")
	r.Kill(pid)
	check.Same(t, "the exit code", stopping.Wait().Code, 0)
}

func TestARestartsCommandIsNotOvertakenByAWaitingRequest(t *testing.T) {
	r := newRig(t)
	r.app(patient)
	r.serve(byHost)
	open := r.later("alice", "/hold")
	r.awaitHeld(1)
	restarting := r.Start("restart", "app@alice", "--port", "auto")
	r.awaitDrain("app@alice")
	var waiting []*testkit.Pending
	for range 8 {
		waiting = append(waiting, r.Start("ensure", "app@alice"))
	}
	r.Write("release", "")
	r.ok(<-open)
	for _, caller := range append(waiting, restarting) {
		check.Mentions(t, caller.Wait().Stdout, "127.0.0.1:")
	}
}

func TestTheQueueSwapsOneInstanceForAnother(t *testing.T) {
	r := newRig(t)
	r.app(`idle_timeout = "1h"`, "max_instances = 1", `queue_timeout = "1h"`)
	r.serve(byHost)
	open := r.later("alice", "/hold")
	r.awaitHeld(1)
	var queued []<-chan answer
	for _, instance := range []string{"bob", "carol"} {
		queued = append(queued, r.later(instance, "/"))
		testkit.Eventually(t, instance+" is queued", func() bool { return strings.HasPrefix(r.Entry("app@"+instance).Detail, "queued") })
	}
	r.Write("release", "")
	for _, reply := range append(queued, open) {
		r.ok(<-reply)
	}
	check.Same(t, "the journal", r.Read("journal"), "app@alice start\napp@alice hold\napp@bob start\napp@carol start\n")
}

func TestARolloutGoesOnWhereItStopped(t *testing.T) {
	r := newRig(t)
	r.app()
	for _, instance := range []string{"a", "b", "c", "d"} {
		r.Expect(0, "ensure", "app@"+instance)
	}
	rollout := []string{"restart", "--service", "app", "--outdated"}
	check.Mentions(t, r.Expect(0, rollout...).Stderr, "no instance of app is outdated", "holdfast reload")
	r.app(`env = { VERSION = "2" }`)
	r.Expect(0, "reload")
	broken := r.Write("b.broken", "")
	failed := r.Expect(3, rollout...)
	check.Same(t, "the progress", failed.Stdout, "[1/4] app@a restarted\n[2/4] app@b failed\n")
	check.Mentions(t, failed.Stderr, "2 more instances not restarted, from app@c on")
	outdated := testkit.Decode[ipc.Status](t, r.Expect(0, "status", "--outdated", "--json").Stdout).IDs
	check.Same(t, "the number that are outdated", len(outdated), 2)

	r.KillDaemon()
	check.Mentions(t, r.Expect(1, "status", "--outdated").Stderr, "only a daemon can tell")
	check.NoError(t, os.Remove(broken))
	slow := []string{r.Write("c.slow", ""), r.Write("d.slow", "")}
	both := r.Start(append(rollout, "--parallel", "2")...)
	testkit.Eventually(t, "two start side by side", func() bool { return r.noted("app@c start")+r.noted("app@d start") == 4 })
	for _, path := range slow {
		check.NoError(t, os.Remove(path))
	}
	check.Mentions(t, both.Wait().Stdout, "app@c restarted", "app@d restarted", "[2/2]")
	check.Same(t, "the starts of the first", r.noted("app@a start"), 2)

	check.Mentions(t, r.Expect(2, "restart", "app@a", "--outdated").Stderr, "need --service")
	check.Mentions(t, r.Expect(2, "restart", "--service", "app", "--parallel", "0").Stderr, "at least 1")
}

// Each server stops gracefully in its usual way, and notes each POST before it answers.
const (
	nodeApp = `const { HOLDFAST_ID: id, VERSION: version, PORT: port } = process.env
const server = require("http").createServer((request, response) => {
  let body = ""
  request.on("data", more => body += more).on("end", () => setTimeout(() => {
    require("fs").appendFileSync("journal", id + " " + body + "\n")
    response.end(version)
  }, 20))
}).listen(port, "127.0.0.1")
process.on("SIGTERM", () => server.close(() => process.exit()))
`
	gunicornApp = `import os, time
def app(environ, respond):
    body = environ["wsgi.input"].read().decode()
    time.sleep(0.02)
    with open("journal", "a") as journal:
        journal.write(f"{os.environ['HOLDFAST_ID']} {body}\n")
    respond("200 OK", [])
    return [os.environ["VERSION"].encode()]
`
)

func TestARolloutLosesNoRequest(t *testing.T) {
	for program, arguments := range map[string][]string{"node": {"app.js"}, "gunicorn": {"--bind", "127.0.0.1:{port}", "app:app"}} {
		t.Run(program, func(t *testing.T) {
			r := newRig(t)
			r.Write("app.js", nodeApp)
			r.Write("app.py", gunicornApp)
			declare := func(version string) {
				r.declare(append([]string{testkit.Need(t, program)}, arguments...), `port = "auto"`, `stop_mode = "main"`, `drain_timeout = "1min"`,
					`ready_timeout = "5min"`, "max_instances = 1000", fmt.Sprintf(`env = { VERSION = %q }`, version))
			}
			declare("1")
			r.serve(`wake_timeout = "10min"`, `route "app" { host = "{instance}.localhost" }`)
			for key := range *rolledKeys {
				r.Expect(0, "ensure", fmt.Sprint("app@k", key))
			}
			stopPosting, kills := r.postSteadily(*rolledKeys), 0
			for _, version := range []string{"2", "3"} {
				declare(version)
				r.Expect(0, "reload")
				kills += r.rollThroughKills()
				for key := range *rolledKeys {
					check.Same(t, "the version", r.ok(r.get(fmt.Sprint("k", key), "/")), version)
				}
			}
			sent := stopPosting()
			journal := map[string]int{}
			for line := range strings.Lines(r.Read("journal")) {
				journal[line]++
			}
			for _, line := range sent {
				check.Same(t, "how often the journal has "+line, journal[line], 1)
			}
			t.Logf("%d keys, %d requests, %d kills of the daemon", *rolledKeys, len(sent), kills)
		})
	}
}

// postSteadily sends POSTs to each key until stop, which returns the line that each should have left in the journal.
func (r *rig) postSteadily(keys int) (stop func() []string) {
	var stopped atomic.Bool
	var clients sync.WaitGroup
	var mu sync.Mutex
	var sent []string
	for client := range 2 * keys {
		instance := fmt.Sprint("k", client/2)
		clients.Go(func() {
			for n := 0; !stopped.Load(); n++ {
				body := fmt.Sprint(client, "-", n)
				if a := r.send(r.request(http.MethodPost, instance, "/", strings.NewReader(body))); a.status != http.StatusOK {
					r.t.Errorf("%s to %s: %d %s", body, instance, a.status, a.body)
					return
				}
				mu.Lock()
				sent = append(sent, fmt.Sprintf("app@%s %s\n", instance, body))
				mu.Unlock()
				time.Sleep(rand.N(time.Duration(keys) * 20 * time.Millisecond)) // which keeps the whole rate about the same
			}
		})
	}
	stop = func() []string {
		stopped.Store(true)
		clients.Wait()
		return sent
	}
	r.t.Cleanup(func() { stop() })
	return stop
}

// rollThroughKills runs the rollout until it succeeds, and kills the daemon meanwhile.
func (r *rig) rollThroughKills() (kills int) {
	for pause := 100 * time.Millisecond; ; {
		rolling := r.Start("restart", "--service", "app", "--outdated", "--parallel", "2")
		for rolled := false; !rolled; {
			select {
			case <-rolling.Done():
				rolled = true
			case <-time.After(pause + rand.N(pause)):
				if r.KillDaemon() {
					kills++
				}
				// The pause grows, so that even a slow machine gets something done between two kills.
				pause = min(2*pause, 2*time.Second)
			}
		}
		if reply := rolling.Wait(); reply.Code == 0 {
			return kills
		} else if !strings.Contains(reply.Stderr, "daemon") {
			r.t.Fatalf("the rollout has failed: %s", reply.Stderr)
		}
	}
}

func TestARestartIsNotRepeatedAfterACrash(t *testing.T) {
	r := newRig(t)
	r.app()
	r.Expect(0, "ensure", "app@a")
	slow := r.Write("a.slow", "")
	restarting := r.Start("restart", "app@a")
	testkit.Eventually(t, "the next one starts", func() bool { return r.noted("start") == 2 })
	r.KillDaemon()
	check.NoError(t, os.Remove(slow))
	check.Same(t, "the exit code", restarting.Wait().Code, 0)
	check.Same(t, "the number of starts", r.noted("start"), 2)
}

func TestARollBackIsNotHeldByTheBrake(t *testing.T) {
	r := newRig(t)
	r.declare([]string{"false"})
	testkit.Eventually(t, "the brake holds", func() bool { return r.Result(3, "ensure", "app@a").Reason == "crash-loop" })
	r.app()
	r.Expect(0, "reload")
	r.Expect(0, "ensure", "app@a")
}

func TestTheQueueKeepsItsCapWhenItsServiceGoesAndTakesNoExec(t *testing.T) {
	r := newRig(t)
	r.app("max_instances = 1", `queue_timeout = "1h"`)
	r.Expect(0, "ensure", "app@a")
	check.Same(t, "the reason for an exec", r.Result(5, "exec", "app@x", "--", "true").Reason, "at-capacity")
	r.Expect(6, "ensure", "app@b", "--timeout", "1ms")
	r.Await("app@b", ipc.StateStarting)
	check.NoError(t, os.Remove(r.Path("config/app.hcl")))
	r.Expect(0, "reload")
	r.Expect(6, "ensure", "app@b", "--timeout", "500ms")
}
