package gateway

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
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
