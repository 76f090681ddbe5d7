package gateway

import (
	"context"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/gateway/wake"
	"github.com/holdfast/holdfast/ipc"
)

func TestAVisitTellsWhatBecameOfARequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGateway(t, `route "app" { host = "{instance}.test" }`, func(context.Context, ipc.EnsureRequest) (ipc.Result, error) {
			time.Sleep(time.Second)
			return ipc.Result{Outcome: ipc.OutcomeStartFailed}, nil
		})
		for host, want := range map[string]visit{
			"a.test":  {service: "app", id: "app@a", reason: wake.StartFailed, waking: time.Second},
			"-.test":  {service: "app", reason: wake.InvalidInstance},
			"nowhere": {reason: wake.NoRoute},
		} {
			var got visit
			request := httptest.NewRequestWithContext(withVisit(t.Context(), &got), http.MethodGet, "http://"+host+"/", nil)
			g.proxy.ServeHTTP(httptest.NewRecorder(), request)
			check.Same(t, host, got, want)
		}
	})
}
