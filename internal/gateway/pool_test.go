package gateway

import (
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

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/gateway/wake"
	"github.com/holdfast/holdfast/ipc"
)

// process is a life of some ID, which answers with its name and the request's body.
type process struct {
	ipc.Result
	requests, connections atomic.Int64
}

func newProcess(t *testing.T, name string, generation uint64) *process {
	p := &process{}
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p.requests.Add(1)
		body, _ := io.ReadAll(r.Body)
		fmt.Fprint(w, name, string(body))
	}))
	server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			p.connections.Add(1)
		}
	}
	server.Start()
	t.Cleanup(server.Close)
	p.Result = ipc.Result{ID: "app@a", Outcome: ipc.OutcomeReady, Managed: true, Generation: generation, Address: server.Listener.Addr().String()}
	return p
}

// answering is a daemon that gives these answers, and is then down.
func answering(answers ...ipc.Result) ensurer {
	return func(context.Context, ipc.EnsureRequest) (next ipc.Result, err error) {
		if len(answers) == 0 {
			return next, &ipc.Error{Kind: ipc.KindDenied}
		}
		next, answers = answers[0], answers[1:]
		return next, nil
	}
}

// within is a dialer with this max_waiting.
func within(maxWaiting int) dialer {
	return func(ctx context.Context, b *backend) (*link, error) { return b.dial(ctx, time.Minute, maxWaiting) }
}

func post(t *testing.T, p *pool, text string) string {
	t.Helper()
	body := &requestBody{source: strings.NewReader(text)}
	request, err := http.NewRequest(http.MethodPost, "http://localhost/", body)
	check.NoError(t, err)
	request.ContentLength = int64(len(text))
	response, err := p.roundTrip(target{service: "app", id: "app@a"}, request, body, within(10), false)
	check.NoError(t, err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	check.NoError(t, err)
	return string(answer)
}

func TestAPortThatHasPassedToAnotherGetsNoRequest(t *testing.T) {
	other, next := newProcess(t, "other", 1), newProcess(t, "next", 2)
	p := newPool(answering(other.Result, next.Result, next.Result))
	check.Same(t, "the answer", post(t, p, "!"), "next!")
	check.Same(t, "the requests that the other got", other.requests.Load(), 0)
}

// In between, the address may have been anybody's.
func TestAConnectionMadeBetweenTwoLivesAtOneAddressIsNotUsed(t *testing.T) {
	for _, renew := range []func(*ipc.Result){func(next *ipc.Result) { next.Generation++ }, func(next *ipc.Result) { next.PID++ }} {
		life := newProcess(t, "a", 1)
		next := life.Result
		renew(&next)
		check.Same(t, "the answer", post(t, newPool(answering(life.Result, next, next)), "!"), "a!")
		check.Same(t, "the number of connections", life.connections.Load(), 2)
	}
}

// hold keeps the one resting connection from running out its time, and returns it.
func hold(t *testing.T, p *pool) *link {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, b := range p.backends {
		if len(b.resting) == 1 && b.resting[0].expiry.Stop() {
			return b.resting[0]
		}
	}
	t.Fatal("no connection was kept")
	return nil
}

func TestAKeptConnectionNeedsNoDaemon(t *testing.T) {
	life := newProcess(t, "a", 1)
	p := newPool(answering(life.Result, life.Result))
	post(t, p, "1")
	hold(t, p)
	check.Same(t, "the answer", post(t, p, "2"), "a2")
	check.Same(t, "the number of connections", life.connections.Load(), 1)
	p.Shed("app")
	check.Same(t, "the IDs that are remembered", len(p.backends), 0)
}

func TestARequestOutlastsAConnectionThatTookNoneOfIt(t *testing.T) {
	life := newProcess(t, "a", 1)
	p := newPool(answering(life.Result, life.Result, life.Result, life.Result))
	post(t, p, "1")
	check.NoError(t, hold(t, p).wire.Close())
	check.Same(t, "the answer", post(t, p, "2"), "a2")
	check.Same(t, "the number of requests", life.requests.Load(), 2)
}

func TestAConfirmationIsNeverAnEarlierEnsure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		answer := make(chan uint64)
		b := newPool(func(context.Context, ipc.EnsureRequest) (ipc.Result, error) {
			return ipc.Result{Outcome: ipc.OutcomeReady, Managed: true, Generation: <-answer}, nil
		}).use(target{})
		first, joined, second, alsoSecond := b.join(true), b.join(false), b.join(true), b.join(true)
		answer <- 1
		answer <- 2
		synctest.Wait()
		check.Same(t, "the answers", fmt.Sprint(first.life.Generation, joined.life.Generation, second.life.Generation, alsoSecond.life.Generation), "1 1 2 2")
	})
}

func TestAnEnsureThatWasUnderWayDoesNotVouchForANewConnection(t *testing.T) {
	stale, next := newProcess(t, "other", 1).Result, newProcess(t, "next", 2).Result
	synctest.Test(t, func(t *testing.T) {
		connected, daemon := make(chan struct{}), answering(stale, next, next)
		b := newPool(func(ctx context.Context, request ipc.EnsureRequest) (ipc.Result, error) {
			<-connected
			return daemon(ctx, request)
		}).use(target{})
		b.life = stale
		b.join(false)
		time.AfterFunc(time.Millisecond, func() { close(connected) }) // the clock moves once connect waits
		conn, life, err := b.connect(t.Context(), time.Minute, 10, nil)
		check.NoError(t, err)
		defer conn.Close()
		check.Same(t, "the generation", life.Generation, next.Generation)
		check.Same(t, "the address", conn.RemoteAddr().String(), next.Address)
	})
}

func TestAnUnusedConnectionIsClosedWellWithinTheIdleTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for idle, want := range map[time.Duration]time.Duration{0: time.Second, time.Hour: time.Second, time.Second: time.Second / 4} {
			ours, theirs := net.Pipe()
			b := newPool(nil).use(target{})
			l, err := b.newLink(b.hold(ours, ipc.Result{}), ipc.Result{IdleTimeout: ipc.Duration(idle)})
			check.NoError(t, err)
			began := time.Now()
			b.rest(l)
			_, err = io.ReadAll(theirs)
			check.NoError(t, err)
			check.Same(t, fmt.Sprint("its time, with an idle timeout of ", idle), time.Since(began), want)
		}
	})
}

func TestWaitingIsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var asked atomic.Int64
		p := newPool(func(ctx context.Context, _ ipc.EnsureRequest) (ipc.Result, error) {
			asked.Add(1)
			<-ctx.Done()
			return ipc.Result{}, ctx.Err()
		})
		reasons := make([]wake.Reason, 6)
		for i, id := range []string{"a", "a", "a", "b", "c", "d"} {
			go func() {
				_, err := p.roundTrip(target{id: id}, httptest.NewRequest("GET", "/", nil), new(requestBody), within(4), false) //nolint:bodyclose // there is none
				reasons[i] = wake.ReasonOf(err)
			}()
			synctest.Wait()
		}
		time.Sleep(time.Hour)
		synctest.Wait()
		check.Same(t, "the reasons", fmt.Sprint(reasons), "[slow-start slow-start overloaded slow-start slow-start overloaded]")
		check.Same(t, "the number of ensures", asked.Load(), 3)
		check.Same(t, "what is left", p.waiting+len(p.backends), 0)
	})
}

func TestADaemonThatStaysDownIsGivenUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newPool(func(context.Context, ipc.EnsureRequest) (ipc.Result, error) {
			return ipc.Result{}, errors.New("refused")
		}).use(target{})
		for _, timeout := range []time.Duration{time.Second, time.Hour} {
			began := time.Now()
			_, _, err := b.connect(t.Context(), timeout, 1, nil)
			check.Same(t, "the reason", wake.ReasonOf(err), wake.Unavailable)
			check.Same(t, "the wait", time.Since(began).Truncate(time.Second), min(timeout, wake.Patience))
		}
	})
}
