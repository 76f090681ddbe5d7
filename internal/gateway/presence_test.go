package gateway

import (
	"context"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/sys/hangup"
)

// onlyTheNextArrives wakes the process, and wants a new request to be the first that it gets.
func (s *stage) onlyTheNextArrives(wake func()) {
	s.t.Helper()
	wake()
	s.awaitRest()
	s.call("GET /next HTTP/1.1\nHost: app\n\n")
	_, head := s.request()
	check.Mentions(s.t, head, "GET /next ")
}

// largeBody is more than the gateway's socket takes, so the client's FIN is stuck behind it.
var largeBody = fmt.Sprintf("Content-Length: %d\n\n%s", 200<<10, strings.Repeat("x", 200<<10))

func TestAnAbandonedRequestLosesItsPlaceAndIsNotDelivered(t *testing.T) {
	for name, request := range map[string]string{
		"no body":   aGet,
		"small":     aPost + "Content-Length: 4\n\ngone",
		"chunked":   aPost + "Transfer-Encoding: chunked\n\n4\ngone\n0\n\n",
		"expecting": aPost + "Content-Length: 4\nExpect: 100-continue\n\n",
		"followed":  anUpgrade + "\nearly",
		"large":     aPost + largeBody,
	} {
		t.Run(name, func(t *testing.T) {
			eachWay(t, plainRoute, func(t *testing.T, s *stage) {
				wake := s.sleep()
				client := s.call(request)
				s.awaitWaiting(1)
				if name == "followed" {
					client.say("more") // which ends the server's own watch
				}
				check.NoError(t, client.tcp.Close())
				s.awaitWaiting(0)
				s.onlyTheNextArrives(wake)
			})
		})
	}
}

func TestARequestAbandonedAtTheLastMomentIsNotDelivered(t *testing.T) {
	t.Parallel()
	s := newStage(t, way{}, plainRoute)
	wake := s.sleep()
	client := s.call(aPost + largeBody)
	// Having read a probe, its close is no reset.
	client.until("H")
	check.NoError(t, client.Close())
	s.onlyTheNextArrives(wake)
}

func TestAnAbandonedStreamOfHTTP2IsNotDelivered(t *testing.T) {
	t.Parallel()
	s := newStage(t, way{secure: true}, plainRoute)
	wake := s.sleep()
	ctx, leave := context.WithCancel(t.Context())
	go s.http2().Do(s.post(ctx, strings.NewReader("gone"))) //nolint:errcheck // it is cancelled
	s.awaitWaiting(1)
	leave()
	s.awaitWaiting(0)
	s.onlyTheNextArrives(wake)
}

func TestAClientThatHasOnlyFinishedSendingIsAnswered(t *testing.T) {
	for name, request := range map[string]string{"no body": aGet, "small": aPost + "Content-Length: 1\n\nx", "large": aPost + largeBody} {
		t.Run(name, func(t *testing.T) {
			eachWay(t, plainRoute, func(t *testing.T, s *stage) {
				wake := s.sleep()
				client := s.call(request)
				client.finish()
				testkit.Eventually(t, "it has been probed", func() bool { return hangup.HasUnread(client.tcp, 1) })
				wake()
				process, _ := s.request()
				_, body, _ := strings.Cut(request, "\n\n")
				_, err := io.ReadFull(process.in, make([]byte, len(body)))
				check.NoError(t, err)
				process.say(anAnswer)
				check.Same(t, "the answer", client.status()+client.rest(), "200ok")
			})
		})
	}
}

func TestAClientThatLeavesAQuietStreamIsNoticed(t *testing.T) {
	eachWay(t, plainRoute, func(t *testing.T, s *stage) {
		client := s.call(aGet)
		process, _ := s.request()
		process.say("HTTP/1.1 200 OK\nTransfer-Encoding: chunked\n\n")
		client.head()
		check.NoError(t, client.Close())
		check.Same(t, "what the process hears before the end", process.rest(), "")
	})
}

func TestAClientThatLeavesAnUploadThatIsNotReadIsNoticed(t *testing.T) {
	// With the smaller one, no write of the gateway's is held up, but its FIN would be.
	for name, send := range map[string]func(*actor){"flood": (*actor).flood, "some": func(a *actor) { a.say(strings.Repeat("x", 400<<10)) }} {
		t.Run(name, func(t *testing.T) { leaveAnUpload(t, send) })
	}
}

func leaveAnUpload(t *testing.T, send func(*actor)) {
	eachWay(t, plainRoute, func(t *testing.T, s *stage) {
		client := s.call(aPost + "Content-Length: 1000000000\n\n")
		process, _ := s.request()
		send(client)
		check.NoError(t, client.tcp.SetLinger(0))
		check.NoError(t, client.tcp.Close())
		s.awaitRest()
		// Otherwise the daemon would still count the connection.
		testkit.Eventually(t, "the process's socket has ended", func() bool { return hangup.Finished(process.tcp) })
	})
}

func TestProbesLeaveEachAnswerOfAConnectionWhole(t *testing.T) {
	eachWay(t, plainRoute, func(t *testing.T, s *stage) {
		client := s.call(aGet + aGet + "GET / HTTP/1.0\nHost: nowhere\n\n")
		client.finish()
		testkit.Eventually(t, "it has been probed", func() bool { return hangup.HasUnread(client.tcp, 1) })
		for range 2 {
			process, _ := s.request()
			process.say("HTTP/1.1 103 Early Hints\n\n")
			check.Same(t, "the interim answer", client.head(), "HTTP/1.1 103 Early Hints\n\n")
			process.say("HTTP/1.1 204 No Content\nConnection: close\n\n")
			check.Same(t, "the answer's first line", client.until("\n"), "HTTP/1.1 204 No Content\n")
			client.head()
		}
		check.Same(t, "the refusal's first line", client.until("\n"), "HTTP/1.0 404 Not Found\n")
	})
}
