package gateway

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/ipc"
)

// newGateway has these lines in its block, and the service "app".
func newGateway(t *testing.T, block string, ensure ensurer) *Gateway {
	path := filepath.Join(t.TempDir(), "a.hcl")
	content := fmt.Sprintf(`
		service "app" {
			command       = ["app"]
			max_instances = 10
		}
		gateway {
			listen = "127.0.0.1:0"
			%s
		}`, block)
	check.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	g, err := Listen(Options{Config: path, Ensure: ensure, Log: log.New(io.Discard, "", 0)})
	check.NoError(t, err)
	t.Cleanup(func() { _ = g.listener.Close() })
	return g
}

const plainRoute = `route "app" { host = "app" }`

// get hands the gateway a request that seems to come from 192.0.2.1. It returns
// the reason for a refusal, or else the body.
func get(g *Gateway, host string, header http.Header) string {
	request, response := httptest.NewRequest(http.MethodGet, "http://"+host+"/", nil), httptest.NewRecorder()
	if header != nil {
		request.Header = header
	}
	g.proxy.ServeHTTP(response, request)
	if reason := response.Header().Get("Holdfast-Reason"); reason != "" {
		return reason
	}
	return response.Body.String()
}

func always(answer ipc.Result) ensurer {
	return func(context.Context, ipc.EnsureRequest) (ipc.Result, error) { return answer, nil }
}

// serving is the answer about a process that has this handler.
func serving(t *testing.T, handler http.HandlerFunc) ipc.Result {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return ipc.Result{ID: "app", Outcome: ipc.OutcomeReady, Managed: true, Address: server.Listener.Addr().String()}
}

func TestOnlyTheIDsOwnProcessGetsRequests(t *testing.T) {
	stranger := newProcess(t, "stranger", 1)
	unmanaged, displaced := stranger.Result, stranger.Result
	unmanaged.Managed = false
	displaced.Warning = "its port is served by pid 7"
	for _, answer := range []ipc.Result{unmanaged, displaced} {
		check.Same(t, "the answer", get(newGateway(t, plainRoute, always(answer)), "app", nil), "foreign-listener")
	}
	check.Same(t, "the stranger's connections", stranger.connections.Load(), 0)
}

func TestARequestThatMayHaveArrivedIsNotSentAgain(t *testing.T) {
	var requests atomic.Int64
	life := serving(t, func(http.ResponseWriter, *http.Request) {
		requests.Add(1)
		panic(http.ErrAbortHandler)
	})
	check.Same(t, "the answer", get(newGateway(t, plainRoute, always(life)), "app", nil), "no-answer")
	check.Same(t, "the number of requests", requests.Load(), 1)
}

func TestOnlyATrustedProxyNamesTheClient(t *testing.T) {
	life := serving(t, func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, r.Header["X-Forwarded-For"], r.Header["X-Real-Ip"], r.Header["X_forwarded_user"])
	})
	for trusted, want := range map[string]string{
		"192.0.2.1": "[claimed, 192.0.2.1] [claimed] [claimed]",
		"192.0.2.2": "[192.0.2.1] [] []",
	} {
		g := newGateway(t, fmt.Sprintf("trusted_proxies = [%q]\n%s", trusted, plainRoute), always(life))
		claims := http.Header{"X-Forwarded-For": {"claimed"}, "X-Real-Ip": {"claimed"}, "X_forwarded_user": {"claimed"}}
		check.Same(t, "what the process is told", get(g, "app", claims), want)
	}
}

func TestARequestMakesOneHopAtMost(t *testing.T) {
	peer := newProcess(t, "peer", 1)
	g := newGateway(t, plainRoute, always(ipc.Result{Outcome: ipc.OutcomeOccupied, Reason: "elsewhere", Gateway: "http://" + peer.Address}))
	check.Same(t, "the answer to a client", get(g, "app", nil), "peer")
	check.Same(t, "the answer to another gateway", get(g, "app", http.Header{hopHeader: {"1"}}), "elsewhere")
	check.Same(t, "the peer's requests", peer.requests.Load(), 1)
}

func TestNewInstancesStartOnlyAsTheirRouteAllows(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var started []string
		g := newGateway(t, `
			route "app" { host = "{instance}.closed" }
			route "app" {
				host              = "{instance}.open"
				create            = true
				create_per_minute = 1
			}`,
			func(_ context.Context, request ipc.EnsureRequest) (ipc.Result, error) {
				if request.Existing {
					return ipc.Result{}, &ipc.Error{Kind: ipc.KindUnknownID}
				}
				started = append(started, request.ID)
				return ipc.Result{Outcome: ipc.OutcomeStartFailed}, nil
			})
		check.Same(t, "the answer where none may start", get(g, "a.closed", nil), "unknown-id")
		get(g, "b.open", nil)
		check.Same(t, "the answer past the allowance", get(g, "c.open", nil), "rate-limited")
		check.NoError(t, g.Reload())
		check.Same(t, "the answer after a reload", get(g, "d.open", nil), "rate-limited")
		time.Sleep(61 * time.Second)
		get(g, "e.open", nil)
		check.Same(t, "the instances", fmt.Sprint(started), "[app@b app@e]")
	})
}
