package gateway

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/gateway/splice"
	"github.com/holdfast/holdfast/internal/gateway/wake"
	"github.com/holdfast/holdfast/ipc"
)

// turn is a try that a journey is to make, and what comes of it. It is at a gateway,
// or "here", or "only here". One that takes longer than its limit is a slow start.
type turn struct {
	at    string
	err   error
	takes time.Duration
}

// script is a traveller that expects these turns, and then goes round those in loop.
type script struct {
	t           *testing.T
	turns, loop []turn
}

func (s *script) play(at string, limit time.Duration) error {
	if len(s.turns) == 0 {
		s.turns = s.loop
	}
	if len(s.turns) == 0 || s.turns[0].at != at && (s.turns[0].at != "any here" || !strings.HasSuffix(at, "here")) {
		s.t.Fatalf("a try at %q, with %v to come", at, s.turns)
	}
	next := s.turns[0]
	s.turns = s.turns[1:]
	time.Sleep(min(next.takes, limit))
	if next.takes > limit {
		return wake.SlowStart
	}
	return next.err
}

func (s *script) tryHere(_ context.Context, t target, limit time.Duration) error {
	if t.onlyHere {
		return s.play("only here", limit)
	}
	return s.play("here", limit)
}

func (s *script) tryPeer(_ context.Context, gateway string) error { return s.play(gateway, time.Hour) }

func TestWhereAJourneyLeads(t *testing.T) {
	names := func(at, gateway string) turn { return turn{at: at, err: &wake.Away{Gateway: gateway}} }
	refuses := func(at, mark string, reason wake.Reason) turn {
		return turn{at: at, err: setbackOf(at, http.Header{hopHeader: {mark}, reasonHeader: {string(reason)}})}
	}
	down := func(at string) turn { return turn{at: at, err: notReached(at, unix.ECONNREFUSED)} }
	gone := func(at string) turn { return refuses(at, hopRefused, wake.Elsewhere) }
	slow := func(t turn, takes time.Duration) turn { return turn{t.at, t.err, takes} }
	noEtcd := turn{"here", wake.Unavailable, wake.Patience}

	for name, c := range map[string]struct {
		before, after string
		turns, loop   []turn
		want          error
		// The journey takes this long, and less than two seconds more.
		takes time.Duration
	}{
		"a remembered host needs no daemon": {before: "a", turns: []turn{{at: "a"}}, after: "a"},
		"a gateway restarts while etcd is away": {
			before: "a", turns: []turn{down("a"), noEtcd, down("a"), noEtcd, {at: "a"}}, after: "a", takes: time.Second,
		},
		"a host has been fenced":        {before: "a", turns: []turn{down("a"), names("here", "b"), {at: "b"}}, after: "b"},
		"its ID starts here":            {before: "a", turns: []turn{down("a"), {at: "here"}}},
		"a host is silent":              {before: "a", turns: []turn{down("a"), {at: "here", err: wake.Retained}}, want: wake.Retained},
		"a host has no daemon":          {before: "a", turns: []turn{refuses("a", hopRefused, wake.Unavailable), names("here", "b"), {at: "b"}}, after: "b"},
		"no host has etcd":              {before: "a", turns: []turn{refuses("a", hopRefused, wake.Unavailable), noEtcd}, want: wake.Unavailable, after: "a"},
		"a process may have seen it":    {before: "a", turns: []turn{{at: "a", err: wake.NoAnswer}}, want: wake.NoAnswer, after: "a"},
		"a host has nowhere to send it": {before: "a", turns: []turn{refuses("a", hopRefused, wake.Cordoned), {at: "here"}}},
		"an ID moves again and again": {
			turns: []turn{
				names("here", "a"), gone("a"), names("here", "b"), slow(gone("b"), 15*time.Second), names("here", "a"), gone("a"),
				slow(names("here", "c"), 15*time.Second), gone("c"), names("here", "b"), {at: "b"},
			},
			after: "b", takes: 30 * time.Second,
		},
		"hosts disagree for good": {loop: []turn{names("any here", "a"), gone("a")}, want: errDisagreement, takes: wake.Patience},
		"they are slow about it": {
			loop: []turn{slow(names("any here", "a"), 400*time.Millisecond), slow(gone("a"), 1200*time.Millisecond)}, want: errDisagreement, takes: 45 * time.Second,
		},
		"a gateway stays down": {loop: []turn{names("any here", "a"), down("a")}, want: wake.Unreachable, after: "a", takes: wake.Patience},
		"a wait that is handed back lasts": {
			turns: []turn{names("here", "a"), refuses("a", hopStopping, wake.Unavailable)},
			loop:  []turn{names("any here", "a"), down("a")}, want: wake.Unreachable, after: "a", takes: 45 * time.Second,
		},
		"a suggested host is down": {turns: []turn{names("here", "a"), down("a"), {at: "only here"}}},
		"and this one is cordoned": {
			turns: []turn{names("here", "a"), down("a"), {at: "only here", err: wake.Cordoned}, names("here", "b"), {at: "b"}}, after: "b",
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				p, who, began := newPeers(), &script{t, c.turns, c.loop}, time.Now()
				if c.before != "" {
					p.known.remember("app", c.before)
					time.Sleep(24 * time.Hour)
					began = time.Now()
				}
				err := p.follow(t.Context(), who, target{id: "app"}, 45*time.Second)
				if took := time.Since(began); !errors.Is(err, c.want) || took < c.takes || took > c.takes+2*time.Second || c.loop == nil && len(who.turns) > 0 {
					t.Errorf("it ends in %v after %v, with %v to come", err, took, who.turns)
				}
				after, _ := p.known.recall("app")
				check.Same(t, "what is remembered", after, c.after)
			})
		})
	}
}

func TestOnlyOneRequestWaitsForAHostThatIsOff(t *testing.T) {
	p := newPeers()
	for id, turns := range [][]turn{{{at: "a", err: notReached("a", unix.ETIMEDOUT)}, {at: "here"}}, {{at: "here"}}} {
		p.known.remember(fmt.Sprint(id), "a")
		check.NoError(t, p.follow(t.Context(), &script{t: t, turns: turns}, target{id: fmt.Sprint(id)}, time.Hour))
	}
}

func TestOnlySoManyLocationsAreKept(t *testing.T) {
	var known locations
	known.remember("busy", "a")
	for id := range 3 * maxLocations {
		known.remember(fmt.Sprint(id), "b")
		if id%(maxLocations/2) == 0 {
			busy, _ := known.recall("busy")
			check.Same(t, "where an ID in use is", busy, "a")
		}
	}
	check.Same(t, "their being bounded", len(known.recent)+len(known.older) <= 2*maxLocations, true)
	known.forget("busy", "b")
	busy, _ := known.recall("busy")
	check.Same(t, "where it is after old news", busy, "a")
}

func at(address string) ipc.Result {
	return ipc.Result{Outcome: ipc.OutcomeOccupied, Reason: "elsewhere", Gateway: "http://" + address}
}

func (g *Gateway) address() string { return g.listener.Addr().String() }

// inTurn is a daemon that gives these answers, and the last one from then on.
func inTurn(answers ...ipc.Result) ensurer {
	var asked atomic.Int64
	return func(context.Context, ipc.EnsureRequest) (ipc.Result, error) {
		return answers[min(int(asked.Add(1)), len(answers))-1], nil
	}
}

func TestEachKindOfRequestFollowsItsIDPastManySetbacks(t *testing.T) {
	for name, c := range map[string]struct{ request, body, answer, status string }{
		"a read":         {aGet, "", anAnswer, "200"},
		"a bare post":    {aPost + "Content-Length: 0\n\n", "", anAnswer, "200"},
		"a post":         {aPost + "Content-Length: 4\n\nbody", "body", anAnswer, "200"},
		"a chunked post": {aPost + "Transfer-Encoding: chunked\n\n4\nbody\n0\n\n", "body\n0\n\n", anAnswer, "200"},
		"an expectation": {aPost + "Expect: 100-continue\nContent-Length: 4\n\n", "body", anAnswer, "200"},
		"an upgrade":     {anUpgrade + "\n", "", aSwitch + "\n", "101"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newStage(t, way{patient: true}, plainRoute)
			left := at(s.serve(plainRoute, false, always(at("127.0.0.1:1"))).address())
			cordoned := at(s.serve(plainRoute, false, always(ipc.Result{Outcome: ipc.OutcomeOccupied, Reason: "cordoned"})).address())
			s.front = s.serve(plainRoute, false, inTurn(left, at(refusing(t)), left, cordoned, left, at(s.home.address())))
			s.front.proxy.peers.patience = time.Hour
			client := s.call(c.request)
			process, head := s.request()
			if strings.Contains(head, "Expect") {
				process.say("HTTP/1.1 100 Continue\n\n")
				check.Same(t, "the interim answer", client.status(), "100")
				client.say(c.body)
			}
			process.until(c.body)
			process.say(c.answer)
			check.Same(t, "the status", client.status(), c.status)
		})
	}
}

// refusing is an address that refuses connections, and that nothing else can take.
func refusing(t *testing.T) string {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	check.NoError(t, err)
	t.Cleanup(func() { _ = unix.Close(fd) })
	check.NoError(t, unix.Bind(fd, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
	bound, err := unix.Getsockname(fd)
	check.NoError(t, err)
	return fmt.Sprint("127.0.0.1:", bound.(*unix.SockaddrInet4).Port)
}

// The peer may have crashed just after it passed on the head, which is all that some programs act on.
func TestAPostWhoseHeadMayHaveArrivedIsNotSentAgain(t *testing.T) {
	for _, request := range []string{aPost + "Content-Length: 0\n\n", aPost + "Content-Length: 4\n\nbody"} {
		s := newStage(t, way{}, plainRoute)
		s.front = s.serve(plainRoute, false, inTurn(at(s.process.Addr().String()), newProcess(t, "again", 1).Result))
		client := s.call(request)
		peer, _ := s.request()
		peer.finish()
		check.Mentions(t, client.head(), " 502 ", "no-answer")
	}
}

func TestAKeptConnectionToAHostThatIsOffIsGivenUp(t *testing.T) {
	t.Parallel()
	s := newStage(t, way{}, plainRoute)
	s.front = s.serve(plainRoute, false, always(at(s.process.Addr().String())))
	peers := s.front.proxy.peers
	peers.transport.IdleConnTimeout = 0
	peers.silence = 50 * time.Millisecond
	peers.transport.DialContext = func(ctx context.Context, _, address string) (net.Conn, error) {
		return newPeers().dial(ctx, address, false)
	}
	client := s.call(aGet)
	peer, _ := s.request()
	peer.say(anAnswer)
	client.until("\nok")

	raw, err := peer.tcp.SyscallConn()
	check.NoError(t, err)
	check.NoError(t, raw.Control(func(fd uintptr) {
		dropAll := unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}
		check.NoError(t, unix.SetsockoptSockFprog(int(fd), unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: 1, Filter: &dropAll}))
	}))
	check.Mentions(t, client.say(aPost+"Content-Length: 0\n\n").head(), " 502 ", "no-answer")
}

func TestAHostThatDisownsAnIDIsForgotten(t *testing.T) {
	s := newStage(t, way{}, `route "app" { host = "other" }`)
	g := newGateway(t, plainRoute, inTurn(at(s.home.address()), newProcess(t, "here", 1).Result))
	check.Same(t, "the answers", get(g, "app", nil)+", "+get(g, "app", nil), "no-route, here")
}

func TestADaemonThatPredatesAnywhereStillServes(t *testing.T) {
	life := newProcess(t, "a", 1)
	var offered atomic.Bool
	g := newGateway(t, plainRoute, func(_ context.Context, request ipc.EnsureRequest) (ipc.Result, error) {
		if request.Anywhere {
			offered.Store(true)
			return ipc.Result{}, &ipc.Error{Kind: ipc.KindInvalid, Message: `malformed JSON in the request body: json: unknown field "anywhere"`}
		}
		return life.Result, nil
	})
	check.Same(t, "the answer", get(g, "app", nil), "a")
	check.Same(t, "its having been offered", offered.Load(), true)
}

func TestAnIDThatIsSentElsewhereCostsNoAllowance(t *testing.T) {
	peer := newProcess(t, "peer", 1)
	g := newGateway(t, `route "app" {
		host              = "{instance}.open"
		create            = true
		create_per_minute = 1
	}`, func(_ context.Context, request ipc.EnsureRequest) (ipc.Result, error) {
		switch {
		case request.Existing:
			return ipc.Result{}, &ipc.Error{Kind: ipc.KindUnknownID}
		case request.ID == "app@c":
			return ipc.Result{Outcome: ipc.OutcomeOccupied, Reason: "cordoned"}, nil
		}
		return at(peer.Address), nil
	})
	check.Same(t, "the answers", fmt.Sprint(get(g, "c.open", nil), get(g, "a.open", nil), get(g, "b.open", nil)), "cordonedpeerpeer")
}

const tcpBlock = `trusted_proxies = ["127.0.0.1"]
	tcp "app" { listen = "127.0.0.1:0" }`

// serveTCP has files that give the service no scope, and a daemon whose status gives it this one.
func (s *stage) serveTCP(scope string, ensure ensurer) *Gateway {
	g := newGateway(s.t, plainRoute+"\n"+tcpBlock, ensure)
	g.proxy.peers.patience = time.Hour
	g.tcp.status = func(_ context.Context, ids ...string) (ipc.Status, error) {
		return ipc.Status{IDs: []ipc.Entry{{ID: ids[0], Scope: scope}}}, nil
	}
	s.t.Cleanup(g.tcp.stopListening)
	go func() { _ = g.Serve() }()
	return g
}

func TestACallFollowsItsIDPastManySetbacks(t *testing.T) {
	t.Parallel()
	s := newStage(t, way{}, plainRoute)
	home, unshared := s.serveTCP("fleet", s.home.proxy.pool.ensure), s.serveTCP("", always(ipc.Result{}))
	left := at(s.serveTCP("fleet", always(at("127.0.0.1:1"))).address())
	crashing := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }))
	defer crashing.Close()
	front := s.serveTCP("", inTurn(left, at(refusing(t)), at(crashing.Listener.Addr().String()), left, at(unshared.address()), at(home.address())))
	conn, err := net.Dial("tcp", front.Addresses().TCP[0])
	check.NoError(t, err)
	client := s.actor(conn.(*net.TCPConn), conn).say("hello\n\n")
	process, heard := s.request()
	check.Same(t, "what the process hears", heard, "hello\n\n")
	process.say("bye\n")
	client.until("bye\n")
}

// drain stops a gateway, and returns once it takes no connections. The channel has the number that it cut.
func drain(t *testing.T, g *Gateway) <-chan int {
	cut := make(chan int, 1)
	go func() { cut <- g.Drain(context.WithoutCancel(t.Context())) }()
	<-g.listener.closed.raised
	return cut
}

func TestAGatewayThatIsStoppingAnswersWhatIsOnItsWay(t *testing.T) {
	t.Parallel()
	s := newStage(t, way{}, plainRoute)
	s.front = s.serveTCP("", s.home.proxy.pool.ensure)
	s.front.lastCall = time.Hour
	const forwarded = aPost + "Holdfast-Hop: 1\nContent-Length: 0\n\n"
	answered := func(client *actor) string {
		process, _ := s.request()
		process.say("HTTP/1.1 204 Done\nConnection: close\n\n")
		return client.head()
	}
	kept := s.call(forwarded)
	lacks(t, answered(kept), "close")
	idle := s.call(aGet)
	answered(idle)
	fresh := s.call("")

	cut := drain(t, s.front)
	check.Mentions(t, answered(fresh.say(aGet)), " 204 ", "Connection: close")
	check.Mentions(t, answered(kept.say(forwarded)), " 204 ", "Connection: close")
	check.Same(t, "the connections cut", <-cut, 0)
	check.Same(t, "what an idle client gets", idle.rest(), "")
}

func TestAGatewayThatIsStoppingTakesWhatTheKernelHasQueuedAndNoMore(t *testing.T) {
	t.Parallel()
	g := newGateway(t, plainRoute, always(newProcess(t, "a", 1).Result))
	g.lastCall = time.Hour
	queued, err := net.Dial("tcp", g.address())
	check.NoError(t, err)
	defer queued.Close()
	_, err = io.WriteString(queued, "POST / HTTP/1.1\r\nHost: app\r\n\r\n")
	check.NoError(t, err)
	go g.Drain(t.Context())
	testkit.Eventually(t, "calls go unheard", func() bool {
		late, err := net.DialTimeout("tcp", g.address(), 200*time.Millisecond)
		if err == nil {
			splice.Close(late, true)
		}
		failure, failed := errors.AsType[net.Error](err)
		return failed && failure.Timeout()
	})
	go func() { _ = g.Serve() }()
	response, err := http.ReadResponse(bufio.NewReader(queued), nil)
	check.NoError(t, err)
	defer response.Body.Close()
	check.Same(t, "the status", response.StatusCode, http.StatusOK)
}

func TestAGatewayThatIsStoppingHandsBackWhatWaits(t *testing.T) {
	t.Parallel()
	s := newStage(t, way{}, plainRoute)
	next := s.serveTCP("fleet", s.home.proxy.pool.ensure)
	s.home = s.serveTCP("fleet", func(ctx context.Context, _ ipc.EnsureRequest) (ipc.Result, error) {
		<-ctx.Done()
		return ipc.Result{}, ctx.Err()
	})
	settings := s.home.proxy.settings.Load()
	settings.WakeTimeout, settings.DrainTimeout = time.Hour, time.Hour
	s.home.handBackAfter = 0
	s.front = s.serveTCP("", func(context.Context, ipc.EnsureRequest) (ipc.Result, error) {
		if s.home.proxy.stopping.Load() {
			return at(next.address()), nil
		}
		return at(s.home.address()), nil
	})
	poster := s.call(aPost + "Content-Length: 4\n\nbody")
	conn, err := net.Dial("tcp", s.front.Addresses().TCP[0])
	check.NoError(t, err)
	caller := s.actor(conn.(*net.TCPConn), conn).say("hello\n\nbody")
	s.awaitWaiting(2)

	cut := drain(t, s.home)
	for range 2 {
		process, _ := s.request()
		process.until("body")
		process.say(anAnswer)
	}
	check.Same(t, "the statuses", poster.status()+" "+caller.status(), "200 200")
	check.Same(t, "the connections cut", <-cut, 0)
}
