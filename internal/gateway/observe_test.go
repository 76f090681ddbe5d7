package gateway

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/ipc"
)

func TestWithNothingToRecordARequestAllocatesNoMore(t *testing.T) {
	g := newGateway(t, plainRoute, nil)
	// The answer to this one uses no sync.Pool, whose allocations vary.
	request := httptest.NewRequest(http.MethodOptions, "*", nil)
	cost := func(serve http.HandlerFunc) float64 {
		return testing.AllocsPerRun(200, func() { serve(httptest.NewRecorder(), request) })
	}
	check.Same(t, "the allocations", cost(g.serveHTTP), cost(g.proxy.ServeHTTP))
}

func TestAVisitTellsWhatBecameOfARequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGateway(t, `route "app" { host = "{instance}.test" }`, func(context.Context, ipc.EnsureRequest) (ipc.Result, error) {
			time.Sleep(time.Second)
			return ipc.Result{Outcome: ipc.OutcomeStartFailed}, nil
		})
		for host, want := range map[string]string{
			"a.test":  "app app@a start-failed 1s",
			"-.test":  "app  invalid-instance 0s",
			"nowhere": "  no-route 0s",
		} {
			answer := &meter{ResponseWriter: httptest.NewRecorder()}
			x := g.proxy.newExchange(answer, httptest.NewRequest(http.MethodGet, "http://"+host+"/", nil))
			x.serve()
			got := x.record(time.Now(), answer)
			check.Same(t, host, fmt.Sprintf("%s %s %s %v", got.route.service, got.id, got.reason, got.waking), want)
		}
	})
}
