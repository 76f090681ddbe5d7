package gateway

import (
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
)

func (s *stage) webSocket() (client, process *actor) {
	s.t.Helper()
	client = s.call(anUpgrade + "\n")
	process, _ = s.request()
	process.say(aSwitch + "\n")
	check.Same(s.t, "the status", client.status(), "101")
	return client, process
}

func TestAnUpgradeKeepsItsBytesAndItsSpelling(t *testing.T) {
	eachWay(t, plainRoute, func(t *testing.T, s *stage) {
		const offer, consent = "Sec-WebSocket-Key: k\nSec-WebSocket-Version: 13\n", "Sec-WebSocket-Accept: a\nSec-WebSocket-Protocol: p\n"
		client := s.call(anUpgrade + offer + "\nearly,")
		process, head := s.request()
		check.Mentions(t, head, offer)
		process.say(aSwitch + consent + "\nhello,")
		check.Mentions(t, client.head(), consent, "Upgrade: websocket\n")
		client.say("late").finish()
		check.Same(t, "what the process hears", process.rest(), "early,late")
		process.say("bye").finish()
		check.Same(t, "what the client hears", client.rest(), "hello,bye")
		s.awaitRest()
	})
}

func TestABodyComesBeforeTheNewProtocol(t *testing.T) {
	eachWay(t, plainRoute, func(t *testing.T, s *stage) {
		client := s.call(aPost + "Connection: Upgrade\nUpgrade: other, tcp\nContent-Length: 5\n\nbo")
		process, _ := s.request()
		process.say("HTTP/1.1 101 Switching\nConnection: Upgrade\nUpgrade: tcp\n\n")
		client.say("dy,raw")
		check.Same(t, "the status", client.status(), "101")
		check.Same(t, "what the process hears", process.until("raw"), "body,raw")
	})
}

func TestAnUpgradeThatIsRefused(t *testing.T) {
	eachWay(t, plainRoute, func(t *testing.T, s *stage) {
		// What follows is then the next request, which must be routed.
		client := s.call(anUpgrade + "\nGET / HTTP/1.1\nHost: nowhere\n\n")
		process, _ := s.request()
		process.say("HTTP/1.1 426 No\nConnection: close\nUpgrade: websocket\nSec-WebSocket-Version: 13\nContent-Length: 0\n\n")
		check.Mentions(t, client.head(), " 426 ", "Upgrade: websocket\n", "Sec-WebSocket-Version: 13\n")
		check.Same(t, "the next answer", client.status(), "404")
		check.Same(t, "what else the process hears", process.rest(), "")

		for _, request := range []string{aGet, anUpgrade + "\n"} {
			client = s.call(request)
			process, _ = s.request()
			process.say("HTTP/1.1 101 Switching\nConnection: Upgrade\nUpgrade: h2c\n\n")
			check.Same(t, "the status after a switch that nobody offered", client.status(), "502")
		}
		s.awaitRest()
	})
}

func TestAWebSocketEndsThoughOneSideNeverCloses(t *testing.T) {
	eachWay(t, plainRoute, func(t *testing.T, s *stage) {
		client, _ := s.webSocket()
		check.NoError(t, client.Close())

		_, process := s.webSocket()
		check.NoError(t, process.Close())

		client, _ = s.webSocket()
		client.flood()
		check.NoError(t, client.tcp.SetLinger(0))
		check.NoError(t, client.tcp.Close())
		s.awaitRest()
	})
}
