package gateway

import (
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/ipc"
)

const retryingRoute = `route "app" {
	host        = "app"
	retry_reads = true
}`

// dropOnKeptConnection has the process read a request from a connection that it has answered on, say last, and hang up.
func (s *stage) dropOnKeptConnection(request, last string) (client *actor) {
	s.t.Helper()
	client = s.call(aGet)
	for {
		process, _ := s.request()
		process.say(anAnswer)
		client.until("\nok")
		client.say(request)
		// If we were so slow that the connection ran out its time, the request comes on a new one.
		if _, err := process.in.Peek(1); err == nil {
			process.head()
			process.say(last).finish()
			return client
		}
		process, _ = s.request()
		process.say("HTTP/1.1 204 Done\nConnection: close\n\n")
		client.head()
		client = s.call(aGet)
	}
}

func TestAReadIsSentOnceMoreIfItsRouteSaysSo(t *testing.T) {
	eachWay(t, retryingRoute, func(t *testing.T, s *stage) {
		for _, method := range []string{"GET", "HEAD", "OPTIONS"} {
			client := s.dropOnKeptConnection(method+" / HTTP/1.1\nHost: app\n\n", "")
			process, head := s.request()
			check.Mentions(t, head, method+" / ")
			process.say("HTTP/1.1 204 Done\nConnection: close\n\n")
			check.Same(t, method, client.status(), "204")
		}
		client := s.dropOnKeptConnection(aGet, "")
		process, _ := s.request()
		process.finish()
		check.Same(t, "the status after a second failure", client.status(), "502")

		// Another try would get no answer, and hang.
		for request, last := range map[string]string{
			"DELETE / HTTP/1.1\nHost: app\n\n":                  "",
			"GET / HTTP/1.1\nHost: app\nContent-Length: 1\n\n!": "",
			aGet: "HTTP/1.1 2",
		} {
			check.Same(t, request, s.dropOnKeptConnection(request, last).status(), "502")
		}
		lacks(t, s.log.String(), "retry_reads")
	})
}

func TestTheLogNamesTheKeyThatWouldHaveHelped(t *testing.T) {
	eachWay(t, plainRoute, func(t *testing.T, s *stage) {
		check.Same(t, "the status", s.dropOnKeptConnection(aGet, "").status(), "502")
		check.Mentions(t, s.log.String(), "502", "retry_reads = true")
	})
}

func TestAReadIsSentOnceMoreToAnotherGateway(t *testing.T) {
	for route, want := range map[string]string{plainRoute: "no-answer", retryingRoute: hopAgain} {
		var requests atomic.Int64
		peer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if requests.Add(1) == 2 {
				panic(http.ErrAbortHandler)
			}
			_, _ = w.Write([]byte(r.Header.Get(hopHeader)))
		}))
		t.Cleanup(peer.Close)
		g := newGateway(t, route, always(ipc.Result{Outcome: ipc.OutcomeOccupied, Reason: "elsewhere", Gateway: peer.URL}))
		g.proxy.peers.transport.IdleConnTimeout = 0
		get(g, "app", nil)
		check.Same(t, "the answer", get(g, "app", nil), want)
	}
}
