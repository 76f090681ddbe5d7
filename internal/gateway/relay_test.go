package gateway

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/ipc"
)

func TestAnAnswerWithALengthPassesAsItComes(t *testing.T) {
	eachWay(t, plainRoute, func(t *testing.T, s *stage) {
		client := s.call(aGet)
		process, _ := s.request()
		process.say("HTTP/1.1 200 OK\nContent-Length: 10\n\n")
		check.Mentions(t, client.head(), "Content-Length: 10\n")
		for _, part := range []string{"first", "later"} {
			process.say(part)
			check.Same(t, "the part", client.until(part), part)
		}
	})
}

func TestAnAnswerThatComesWholeLeavesInOneWrite(t *testing.T) {
	s := newStage(t, way{}, plainRoute)
	came := make(chan *client, 1)
	g := newGateway(t, plainRoute, s.home.proxy.pool.ensure)
	g.server.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		came <- r.Context().Value(clientKey{}).(*client)
		g.proxy.ServeHTTP(w, r)
	})
	go func() { _ = g.server.Serve(g.listener) }()
	s.front = g
	caller := s.call(aGet)
	process, _ := s.request()
	process.say(anAnswer)
	caller.until("\nok")
	writes, _ := (<-came).written()
	check.Same(t, "the writes", writes, 1)
}

func TestAnEarlyRefusalOfAnUploadArrives(t *testing.T) {
	eachWay(t, plainRoute, func(t *testing.T, s *stage) {
		// The client reads nothing until it has sent all, as simple ones do.
		const size = 32 << 20
		for range 3 {
			client := s.call(fmt.Sprintf("%sContent-Length: %d\n\n", aPost, size))
			sent := make(chan error)
			go func() {
				_, err := client.Write(make([]byte, size))
				sent <- err
			}()
			process, _ := s.request()
			process.until("\x00")
			process.say("HTTP/1.1 413 Too Large\nContent-Length: 3\n\nbig")
			check.NoError(t, process.Close())
			check.NoError(t, <-sent)
			check.Same(t, "the answer", client.status()+client.until("big"), "413big")
		}
	})
}

func TestAProcessThatDiesDuringAPausedUploadIsReported(t *testing.T) {
	eachWay(t, plainRoute, func(t *testing.T, s *stage) {
		client := s.call(aPost + "Content-Length: 10\n\nhalf")
		process, _ := s.request()
		process.until("half")
		check.NoError(t, process.Close())
		check.Same(t, "the status", client.status(), "502")
	})
}

const expecting = aPost + "Expect: 100-continue\nContent-Length: 4\n\n"

func TestTheProcessAnswersAnExpectation(t *testing.T) {
	eachWay(t, plainRoute, func(t *testing.T, s *stage) {
		client := s.call(expecting)
		process, head := s.request()
		process.say("HTTP/1.1 401 Who\nContent-Length: 2\n\nno")
		check.Mentions(t, head, "Expect: 100-continue\n")
		check.Same(t, "all that the client hears", client.status()+client.rest(), "401no")

		client = s.call(expecting)
		process, _ = s.request()
		process.say("HTTP/1.1 100 Continue\n\n")
		check.Same(t, "the interim answer", client.status(), "100")
		client.say("body")
		process.until("body")
		process.say("HTTP/1.1 204 Done\nConnection: close\n\n")
		check.Same(t, "the next answer", client.status(), "204")

		client = s.call(expecting)
		process, _ = s.request()
		process.say("HTTP/1.1 200 OK\nTransfer-Encoding: chunked\n\n")
		client.until("HTTP/1.1 200 OK")
		client.say("body")
		check.Same(t, "the body after the answer has begun", process.until("body"), "body")

		client = s.call(aPost + "Content-Length: 4\n\nbody")
		process, head = s.request()
		lacks(t, head, "Expect", hopHeader)
		process.until("body")
		process.say(anAnswer)
		check.Same(t, "the first answer without an expectation", client.status(), "200")
	})
}

func TestAProcessThatIgnoresAnExpectationGetsTheBody(t *testing.T) {
	t.Parallel()
	s := newStage(t, way{hop: true}, plainRoute)
	client := s.call(expecting)
	check.Same(t, "the interim answer", client.status(), "100")
	client.say("body")
	process, _ := s.request()
	check.Same(t, "the body", process.until("body"), "body")
}

func TestAClientThatDoesNotWaitForContinueIsNotKeptWaiting(t *testing.T) {
	t.Parallel()
	s := newStage(t, way{patient: true}, plainRoute)
	for _, parts := range [][2]string{{expecting + "body", ""}, {expecting, "body"}} {
		client := s.call(parts[0])
		process, _ := s.request()
		client.say(parts[1])
		check.Same(t, "the body", process.until("body"), "body")
	}
}

func TestAnExpectationOfHTTP2ReachesTheProcess(t *testing.T) {
	t.Parallel()
	s := newStage(t, way{secure: true}, "metrics_listen = \"127.0.0.1:0\"\n"+plainRoute) // for which the body is wrapped
	request := s.post(t.Context(), strings.NewReader("body"))
	request.Header.Set("Expect", "100-continue")
	request.Trailer = http.Header{"Sum": {"7"}}
	answered := make(chan string)
	go func() {
		response, err := s.http2().Do(request)
		if err != nil {
			answered <- err.Error()
			return
		}
		defer response.Body.Close()
		body, _ := io.ReadAll(response.Body)
		answered <- fmt.Sprint(response.Proto, " ", string(body), response.Trailer)
	}()
	process, head := s.request()
	check.Mentions(t, head, "Expect: 100-continue\n", "Via: 2 holdfast\n")
	process.say("HTTP/1.1 100 Continue\n\n")
	check.Same(t, "the body", process.head(), "4\nbody\n0\nSum: 7\n\n")
	process.say("HTTP/1.1 200 OK\nTransfer-Encoding: chunked\n\n2\nok\n0\nSum: 8\n\n")
	check.Same(t, "the answer", <-answered, "HTTP/2.0 okmap[Sum:[8]]")
}

func TestInterimAnswersPassButNotToHTTP10(t *testing.T) {
	eachWay(t, plainRoute, func(t *testing.T, s *stage) {
		const hints = "HTTP/1.1 103 Early Hints\nLink: </a.css>\nKeep-Alive: 5\n\n"
		client := s.call(aPost + "Content-Length: 1\n\n!")
		process, _ := s.request()
		process.say(hints)
		check.Same(t, "the hints", client.head(), "HTTP/1.1 103 Early Hints\nLink: </a.css>\n\n")
		process.say("HTTP/1.1 204 Done\nConnection: close\n\n")
		lacks(t, client.head(), "Link")

		client = s.call("POST / HTTP/1.0\nHost: app\nExpect: 100-continue\nConnection: Upgrade\nUpgrade: websocket\nContent-Length: 1\n\n!")
		process, head := s.request()
		check.Mentions(t, head, "Via: 1.0 holdfast")
		lacks(t, head, "Expect", "Upgrade")
		process.until("!")
		process.say(hints + "HTTP/1.1 200 OK\nTransfer-Encoding: chunked\n\n2\nok\n0\n\n")
		check.Same(t, "the answer to HTTP/1.0", client.status()+client.rest(), "200ok")
	})
}

func TestAnAnswerThatIsCutShortDoesNotLookWhole(t *testing.T) {
	t.Parallel()
	s := newStage(t, way{}, plainRoute)
	for _, version := range []string{"1.0", "1.1"} {
		client := s.call("GET / HTTP/" + version + "\nHost: app\n\n")
		process, _ := s.request()
		process.say("HTTP/1.1 200 OK\nTransfer-Encoding: chunked\n\n4\nhalf\n")
		response, err := http.ReadResponse(client.in, nil)
		check.NoError(t, err)
		check.NoError(t, process.Close())
		if _, err := io.ReadAll(response.Body); !errors.Is(err, io.ErrUnexpectedEOF) && !errors.Is(err, unix.ECONNRESET) {
			t.Errorf("with HTTP/%s it ends with %v", version, err)
		}
		_ = response.Body.Close()
	}
}

func TestTrailersPassBothWays(t *testing.T) {
	eachWay(t, plainRoute, func(t *testing.T, s *stage) {
		client := s.call(aPost + "TE: trailers, gzip\nTrailer: Sum\nTransfer-Encoding: chunked\n\n2\nhi\n0\nSum: 1\nLate: 2\nX-Real-Ip: claimed\n\n")
		process, head := s.request()
		check.Mentions(t, head, "Trailer: Sum\n", "Te: trailers\n")
		check.Same(t, "the request's body", process.head(), "2\nhi\n0\nLate: 2\nSum: 1\n\n")
		process.say("HTTP/1.1 200 OK\nSum: early\nTrailer: Sum\nTransfer-Encoding: chunked\n\n2\nok\n0\nSum: 3\nLate: 4\n\n")
		check.Mentions(t, client.head(), "Trailer: Sum\n", "Sum: early\n")
		check.Same(t, "the answer's body", client.head(), "2\nok\n0\nLate: 4\nSum: 3\n\n")
	})
}

func TestHeadersOfOneHopStayThere(t *testing.T) {
	eachWay(t, plainRoute, func(t *testing.T, s *stage) {
		const own = "Connection: keep-alive, x-own\nX-Own: 1\nKeep-Alive: 5\nProxy-Connection: close\nUpgrade: other\nKept: 1\nKept: 2\n"
		client := s.call("GET / HTTP/1.1\nHost: app\nVia: 1.1 outer\n" + own + "\n")
		process, head := s.request()
		via := "Via: 1.1 outer, 1.1 holdfast\n"
		if s.hop {
			via = "Via: 1.1 outer, 1.1 holdfast, 1.1 holdfast\n"
		}
		check.Mentions(t, head, via)
		process.say("HTTP/1.1 200 OK\nContent-Length: 1\n" + own + "\n!")
		for _, head := range []string{head, client.head()} {
			check.Mentions(t, head, "Kept: 1\nKept: 2\n")
			lacks(t, head, "Own", "Keep-Alive", "Connection", "Upgrade", "User-Agent", "Content-Type")
		}

		check.NoError(t, process.Close())
		s.awaitRest()
		client = s.call(aGet)
		process, _ = s.request()
		process.say("HTTP/1.1 103 Hints\nConnection: kept\n\nHTTP/1.1 200 OK\nconnection: close, x-own\nX-Own: 1\nKept: 1\n\nConnection: kept\n")
		client.head()
		head = client.head()
		check.Mentions(t, head, "Kept: 1\n")
		lacks(t, head, "Own", "Connection")
	})
}

func TestFormsOfTarget(t *testing.T) {
	eachWay(t, plainRoute, func(t *testing.T, s *stage) {
		for sent, want := range map[string]string{
			"GET http://app/a%2Fb?q HTTP/1.1\nHost: other": "GET /a%2Fb?q",
			"GET http://app HTTP/1.1\nHost: app":           "GET /",
			"GET HTTP://app?q HTTP/1.1\nHost: app":         "GET /?q",
			"GET //a/./b? HTTP/1.1\nHost: app":             "GET //a/./b?",
			"OPTIONS * HTTP/1.1\nHost: app":                "OPTIONS *",
			"OPTIONS http://app HTTP/1.1\nHost: app":       "OPTIONS *",
		} {
			client := s.call(sent + "\n\n")
			process, head := s.request()
			check.Mentions(t, head, want+" HTTP/1.1\nHost: app\n")
			process.say("HTTP/1.1 204 Done\nConnection: close\n\n")
			check.Same(t, sent, client.status(), "204")
		}
		for sent, want := range map[string]string{
			"GET *": "400", "GET ftp://app/": "400", "GET http://user@app/": "400", "GET http:/a": "400", "GET mailto:a": "400", "OPTIONS *": "200",
		} {
			check.Same(t, sent, s.call(sent+" HTTP/1.1\nHost: nowhere\n\n").status(), want)
		}
	})
}

func TestMaxForwardsCountsDown(t *testing.T) {
	t.Parallel()
	s := newStage(t, way{hop: true}, plainRoute)
	check.Same(t, "the status at the last hop", s.call("OPTIONS / HTTP/1.1\nHost: app\nMax-Forwards: 1\n\n").status(), "200")
	client := s.call("TRACE /a HTTP/1.1\nHost: app\nMax-Forwards: 0\nCookie: secret\n\n")
	check.Mentions(t, client.head(), "message/http")
	check.Same(t, "the echo", client.head(), "TRACE /a HTTP/1.1\nHost: app\nMax-Forwards: 0\n\n")
	for method, want := range map[string]string{"OPTIONS": "3", "GET": "5"} {
		s.call(method + " / HTTP/1.1\nHost: app\nMax-Forwards: 5\n\n")
		_, head := s.request()
		check.Mentions(t, head, method+" / ", "Max-Forwards: "+want+"\n")
	}
}

func TestTheRedirectKeepsATrustedPrefix(t *testing.T) {
	const route = `route "app" { path = "/u/{instance}/" }`
	trusting, wary := newStage(t, way{}, "trusted_proxies = [\"127.0.0.1\"]\n"+route), newStage(t, way{}, route)
	location := func(s *stage, prefix string) string {
		return s.call("GET /u/a?q=1 HTTP/1.1\nHost: app\nX-Forwarded-Prefix: " + prefix + "\n\n").head()
	}
	check.Mentions(t, location(wary, "/tools"), "Location: /u/a/?q=1\n")
	for prefix, want := range map[string]string{"/tools": "/tools", "/a%2Fb/": "/a%2Fb", "/": "", "//other": "", `/\x`: "/%5Cx", "http://other": ""} {
		check.Mentions(t, location(trusting, prefix), "Location: "+want+"/u/a/?q=1\n")
	}
}

func TestAnUnannouncedTrailerPassesWhileRequestsAreRecorded(t *testing.T) {
	eachWay(t, "metrics_listen = \"127.0.0.1:0\"\n"+plainRoute, func(t *testing.T, s *stage) {
		s.call(aPost + "Transfer-Encoding: chunked\n\n2\nhi\n0\nLate: 2\n\n")
		process, _ := s.request()
		check.Same(t, "the request's body", process.head(), "2\nhi\n0\nLate: 2\n\n")
	})
}

// Otherwise the server would write a 100 Continue of its own, perhaps in the middle of another interim answer.
func TestWhatTheServerTakesForAnExpectationIsOne(t *testing.T) {
	t.Parallel()
	s := newStage(t, way{patient: true}, plainRoute)
	client := s.call(aPost + "Expect: 100-continue please\nContent-Length: 4\n\n")
	process, _ := s.request()
	process.say("HTTP/1.1 401 Who\nContent-Length: 0\n\n")
	check.Same(t, "the first answer", client.status(), "401")
}

func TestAForwardedRequestReachesOnlyTheIDThatItWasRoutedTo(t *testing.T) {
	t.Parallel()
	s := newStage(t, way{}, `route "app" { host = "{instance}.test" }`)
	away := ipc.Result{Outcome: ipc.OutcomeOccupied, Reason: "elsewhere", Gateway: "http://" + s.home.listener.Addr().String()}
	s.front = s.serve(`route "app" { header = "X-Tenant" }`, false, always(away))
	go func() {
		// This only keeps a broken test from hanging.
		if conn, err := s.process.Accept(); err == nil {
			_ = conn.Close()
		}
	}()
	head := s.call("GET / HTTP/1.1\nHost: bob.test\nX-Tenant: alice\nHoldfast-Id: app@bob\n\n").head()
	check.Mentions(t, head, " 503 ", "Holdfast-Reason: elsewhere\n")
	check.Mentions(t, s.log.String(), "same routes")
}

// The other gateway would otherwise route it by its own name.
func TestARequestWithNoHostGainsNoneOfAGatewaysOnItsHop(t *testing.T) {
	eachWay(t, `route "app" { path = "/a/" }`, func(t *testing.T, s *stage) {
		s.call("GET /a/ HTTP/1.0\n\n")
		_, head := s.request()
		check.Mentions(t, head, "\nHost: localhost\n")
		lacks(t, head, idHeader)
	})
}
