package gateway_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/fakeetcd"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

const byPath = `route "app" {
  path   = "/app/{instance}/"
  create = true
}`

// pair is two hosts of a fleet, each with a gateway and the service that declare writes.
type pair struct {
	a, b *rig
	etcd string
}

func newPair(t *testing.T, declare func(*rig)) pair {
	p := pair{a: newRig(t), etcd: fakeetcd.Serve(t, new(fakeetcd.Etcd))}
	p.b = &rig{Kit: testkit.New(t), t: t, client: p.a.client}
	for name, r := range map[string]*rig{"a": p.a, "b": p.b} {
		declare(r)
		r.serve(byPath, byHost, `trusted_proxies = ["127.0.0.1"]`)
		p.advertise(r, name, r.url)
	}
	return p
}

func (p pair) advertise(r *rig, name, url string) {
	r.Join(p.etcd, name, `heartbeat = "30s"`, fmt.Sprintf("gateway = %q", url)).Expect(0, "reload")
	r.Expect(0, "fleet", "status") // which waits for the join
}

func fleetApp(r *rig) { r.app(`scope = "fleet"`) }

func TestARequestIsForwardedToTheHostThatHasTheID(t *testing.T) {
	p := newPair(t, fleetApp)
	first := p.a.ok(p.a.get("alice", "/"))
	check.Same(t, "who answers through b", p.b.ok(p.b.get("alice", "/")), first)
	seen := testkit.Decode[http.Header](t, p.b.ok(p.b.get("other", "/app/alice/show/a%2Fb?q=1", "X-Forwarded-For", "192.0.2.1")))
	check.Same(t, "what the process is told",
		fmt.Sprint(seen["Host"], seen["Uri"], seen["X-Forwarded-Prefix"], seen["X-Forwarded-For"], seen["Holdfast-Hop"], seen["Expect"]),
		"[other.localhost] [/show/a%2Fb?q=1] [/app/alice] [192.0.2.1, 127.0.0.1, 127.0.0.1] [] []")
	large := strings.Repeat("0123456789", 200_000)
	check.Same(t, "the echo is whole", p.b.ok(p.b.send(p.b.request(http.MethodPost, "alice", "/echo", strings.NewReader(large)))) == large, true)
	p.b.refused(p.b.get("alice", "/drop"), 502, "no-answer")
	check.Same(t, "the times that it was sent", p.a.noted("drop"), 1)

	// While b still believes that a has it, it moves to b.
	p.b.ok(p.b.get("alice", "/"))
	p.a.Expect(0, "stop", "app@alice")
	p.b.Expect(0, "ensure", "app@alice")
	p.b.ok(p.b.send(p.b.request(http.MethodPost, "alice", "/note", strings.NewReader("moved"))))
	check.Same(t, "who has noted it", [2]int{p.a.noted("moved"), p.b.noted("moved")}, [2]int{0, 1})
}

func TestARequestMakesOneHopAtMost(t *testing.T) {
	p := newPair(t, fleetApp)
	p.advertise(p.a, "a", p.b.url)
	p.a.ok(p.a.get("alice", "/"))
	read := p.b.later("alice", "/")
	p.b.refused(p.b.send(p.b.request(http.MethodPost, "alice", "/note", strings.NewReader("looped"))), 503, "elsewhere")
	p.b.refused(<-read, 503, "elsewhere")
	p.b.awaitLogged("check gateway in each fleet block")
	p.a.Join(p.etcd, "a", `heartbeat = "30s"`).Expect(0, "reload")
	p.a.Expect(0, "fleet", "status")
	p.b.refused(p.b.get("alice", "/"), 503, "elsewhere")
}

func TestAHostWhoseGatewayStaysDownIsUnreachable(t *testing.T) {
	p := newPair(t, fleetApp)
	p.advertise(p.a, "a", "http://127.0.0.1:1")
	p.a.ok(p.a.get("alice", "/"))
	p.b.refused(p.b.get("alice", "/"), 502, "unreachable")
}

// postThroughout keeps POSTs for alice, with bodies and without, going to these hosts while it calls upset for each round.
func (p pair) postThroughout(t *testing.T, hosts []*rig, rounds int, upset func(round int)) {
	var sent atomic.Int64
	var over atomic.Bool
	var clients sync.WaitGroup
	finish := func() {
		over.Store(true)
		clients.Wait()
	}
	defer finish()
	for _, r := range hosts {
		for _, body := range []string{"", "post"} {
			clients.Go(func() {
				for !over.Load() {
					if got := r.send(r.request(http.MethodPost, "alice", "/note", strings.NewReader(body))); got.status != http.StatusOK {
						t.Errorf("the answer is %d: %s", got.status, got.body)
					}
					if body != "" {
						sent.Add(1)
					}
				}
			})
		}
	}
	for round := range rounds {
		before := sent.Load()
		testkit.Eventually(t, "posts are answered", func() bool { return sent.Load() > before+10 })
		upset(round)
	}
	finish()
	check.Same(t, "the posts handled", p.a.noted("post")+p.b.noted("post"), int(sent.Load()))
}

func TestNoPostIsLostWhileTheGatewayOfItsHostRestarts(t *testing.T) {
	p := newPair(t, fleetApp)
	p.a.ok(p.a.get("alice", "/"))
	p.postThroughout(t, []*rig{p.b, p.b}, 5, func(int) {
		check.NoError(t, p.a.gateway.Signal(unix.SIGTERM))
		check.Same(t, "the exit code", p.a.gateway.Wait().Code, 0)
		p.a.serveAs(p.a.Kit)
		p.advertise(p.a, "a", p.a.url)
	})
}

func TestNoPostIsLostWhileHostsAreDrainedInTurn(t *testing.T) {
	for name, lines := range map[string][]string{
		"shared": {`storage = "shared"`},
		"local":  {`storage = "local"`, `move_command = ["true"]`},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPair(t, func(r *rig) { r.app(append(lines, `scope = "fleet"`)...) })
			p.a.ok(p.a.get("alice", "/"))
			hosts := []*rig{p.a, p.b}
			p.postThroughout(t, hosts, 6, func(round int) {
				r := hosts[round%2]
				r.Expect(0, "fleet", "drain")
				check.Same(t, "the pid on the drained host", r.Entry("app@alice").PID, 0)
				r.Expect(0, "fleet", "uncordon")
			})
		})
	}
}

func TestAForwardedRequestIsNotSentTwice(t *testing.T) {
	p := newPair(t, fleetApp)
	var dropped atomic.Int32
	peer := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if _, _ = io.Copy(io.Discard, r.Body); r.URL.Path == "/drop" {
			dropped.Add(1)
			panic(http.ErrAbortHandler)
		}
	}))
	defer peer.Close()
	p.advertise(p.a, "a", peer.URL)
	p.a.Expect(0, "ensure", "app@alice")
	p.b.ok(p.b.get("alice", "/"))
	p.b.refused(p.b.get("alice", "/drop"), 502, "no-answer")
	check.Same(t, "the times that it was sent", dropped.Load(), 1)
}

func TestNoRequestIsLostWhileAnIDMovesBetweenHosts(t *testing.T) {
	p := newPair(t, func(r *rig) { r.app(`scope = "fleet"`, `idle_timeout = "50ms"`) })
	const rounds = 10
	for round := range rounds {
		var answers [6]answer
		var clients sync.WaitGroup
		for i := range answers {
			r := []*rig{p.a, p.b}[(i+round)%2]
			clients.Go(func() { answers[i] = r.send(r.request(http.MethodPost, "alice", "/note", strings.NewReader("post"))) })
		}
		clients.Wait()
		for _, got := range answers {
			p.a.ok(got)
		}
		testkit.Eventually(t, "it is idle", func() bool { return p.a.Entry("app@alice").PID+p.b.Entry("app@alice").PID == 0 })
	}
	check.Same(t, "the requests handled", p.a.noted("post")+p.b.noted("post"), 6*rounds)
}

func TestAWebSocketIsForwarded(t *testing.T) {
	p := newPair(t, func(r *rig) { r.declareWebSockets(`scope = "fleet"`) })
	pid := p.a.Result(0, "ensure", "app@alice").PID
	say, hangUp := p.b.webSocket()
	defer hangUp()
	check.Same(t, "who answers", say("hello"), fmt.Sprint(pid))
}
