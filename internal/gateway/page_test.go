package gateway

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/gateway/wake"
	"github.com/holdfast/holdfast/ipc"
)

func pageRoute(value string) string {
	return fmt.Sprintf(`route "app" {
		path             = "/{instance}/"
		instance_pattern = "[^x]+"
		waiting_page     = %s
	}`, value)
}

// failingAfter is a daemon whose starts take that long to fail. It counts those that were given up.
func failingAfter(delay time.Duration, givenUp *atomic.Int64) ensurer {
	return func(ctx context.Context, _ ipc.EnsureRequest) (ipc.Result, error) {
		select {
		case <-time.After(delay):
			return ipc.Result{Outcome: ipc.OutcomeStartFailed, Message: "secret output"}, nil
		case <-ctx.Done():
			givenUp.Add(1)
			return ipc.Result{}, ctx.Err()
		}
	}
}

func browse(g *Gateway, method, path string, headers ...string) *httptest.ResponseRecorder {
	request, response := httptest.NewRequest(method, path, nil), httptest.NewRecorder()
	request.Header.Set("Accept", "text/html,application/xhtml+xml,*/*;q=0.8")
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	g.proxy.ServeHTTP(response, request)
	return response
}

func summary(r *httptest.ResponseRecorder) string {
	return fmt.Sprintf("%d %s %.9s refresh=%s", r.Code, r.Header().Get("Holdfast-Reason"), r.Header().Get("Content-Type"), r.Header().Get("Refresh"))
}

const (
	waitingPage = "503 waking text/html refresh=1"
	failurePage = "502 start-failed text/html refresh="
	failureText = "502 start-failed text/plai refresh="
)

func TestOnlyANavigationGetsAPage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		daemon := failingAfter(20*time.Second, new(atomic.Int64))
		g := newGateway(t, pageRoute("true"), daemon)
		for _, c := range []struct {
			method  string
			headers []string
			want    string
		}{
			{"GET", nil, waitingPage},
			{"GET", []string{"Sec-Fetch-Mode", "navigate", "Accept", "*/*"}, waitingPage},
			{"POST", []string{"Sec-Fetch-Mode", "navigate"}, failurePage},
			{"GET", []string{"Sec-Fetch-Mode", "cors"}, failureText},
			{"GET", []string{"X-Requested-With", "XMLHttpRequest"}, failureText},
			{"GET", []string{"Upgrade", "websocket"}, failureText},
			{"GET", []string{"Accept", "*/*"}, failureText},
			{"GET", []string{"Accept", "text/html; q=0.0, */*"}, failureText},
			{"HEAD", nil, failureText},
		} {
			check.Same(t, fmt.Sprint(c.method, c.headers), summary(browse(g, c.method, "/a/", c.headers...)), c.want)
			time.Sleep(time.Minute)
		}
		check.Same(t, "the answer without the key", summary(browse(newGateway(t, pageRoute("false"), daemon), "GET", "/a/")), failureText)
		check.Same(t, "the answer to a bad instance", summary(browse(g, "GET", "/x/")), "404 invalid-instance text/html refresh=")
	})
}

func TestAWaitGoesOnBetweenReloads(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var givenUp atomic.Int64
		g := newGateway(t, pageRoute("true"), failingAfter(9500*time.Millisecond, &givenUp))
		for range 5 {
			check.Same(t, "the answer", summary(browse(g, "GET", "/a/")), waitingPage)
			time.Sleep(time.Second)
		}
		failure := browse(g, "GET", "/a/")
		check.Same(t, "the answer after a failure that nobody was waiting for", summary(failure), failurePage)
		lacks(t, failure.Body.String(), "secret", "app@", "refresh", "{title}")
		check.Same(t, "the ensures given up", givenUp.Load(), 0)

		check.Same(t, "the answer to a new try", summary(browse(g, "GET", "/a/")), waitingPage)
		time.Sleep(vigilTime + time.Second)
		synctest.Wait()
		check.Same(t, "the ensures given up once the page is closed", givenUp.Load(), 1)
		check.Same(t, "what is left", len(g.proxy.vigils.byTarget)+len(g.proxy.pool.backends), 0)
	})
}

func TestAWaitingPageGivesWayToTheProcess(t *testing.T) {
	eachWay(t, pageRoute("true"), func(t *testing.T, s *stage) {
		const navigation = "GET /a/ HTTP/1.1\nHost: app\nAccept: text/html\n\n"
		wake := s.sleep()
		client := s.call(navigation)
		check.Mentions(t, client.until("</html>"), " 503 ", "Cache-Control: no-store\n", "Retry-After: 1\n", `http-equiv="refresh"`, ">a<")
		wake()
		s.awaitRest()
		go func() {
			_ = http.Serve(s.process, http.NotFoundHandler())
		}()
		testkit.Eventually(t, "the process answers", func() bool { return s.call(navigation).status() == "404" })
	})
}

func TestATemplate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "page.html")
		check.NoError(t, os.WriteFile(path, []byte("\ufeffp { a: b } {instance} {other}"), 0o600))
		g := newGateway(t, pageRoute(fmt.Sprintf("%q", path)), failingAfter(time.Hour, new(atomic.Int64)))
		page := browse(g, "GET", "/a/")
		check.Same(t, "the answer", summary(page), waitingPage)
		check.Same(t, "the page", page.Body.String(), "p { a: b } a {other}"+fmt.Sprintf(refreshMarkup, 1))
		check.Mentions(t, browse(g, "GET", "/x/").Body.String(), "<h1>Nothing here</h1>")

		check.NoError(t, os.WriteFile(path, []byte("{status} {reason} {title} {instance}: {message}"), 0o600))
		check.NoError(t, g.Reload())
		check.Mentions(t, browse(g, "GET", "/x/").Body.String(), "404 invalid-instance Nothing here : There is")

		page = httptest.NewRecorder()
		x := &exchange{w: page, in: &http.Request{}, match: match{route: &g.proxy.settings.Load().routes[0], target: target{id: `app@<b "&{title}>`}}}
		x.showPage(wake.Waking)
		check.Mentions(t, page.Body.String(), "&lt;b &#34;&amp;{title}&gt;:")
		time.Sleep(time.Minute)
	})
}
