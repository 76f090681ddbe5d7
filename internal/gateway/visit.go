package gateway

import (
	"context"
	"time"

	"github.com/holdfast/holdfast/internal/gateway/wake"
)

// visit is what became of one request. A wrapper of the handler that wants to
// know puts one in the request's context, and reads it once the handler has
// returned or panicked. Its methods do nothing to a nil one.
type visit struct {
	// service is empty if no route fits, and id also if the instance is not valid.
	service, id string
	// reason is empty unless the gateway itself refused the request.
	reason wake.Reason
	// waking is the time for which the request waited for a new connection to its process.
	waking time.Duration
}

type visitKey struct{}

func withVisit(ctx context.Context, v *visit) context.Context {
	return context.WithValue(ctx, visitKey{}, v)
}

func visitOf(ctx context.Context) *visit {
	v, _ := ctx.Value(visitKey{}).(*visit)
	return v
}

func (v *visit) routed(t target) {
	if v != nil {
		v.service, v.id = t.service, t.id
	}
}

func (v *visit) refused(reason wake.Reason) {
	if v != nil {
		v.reason = reason
	}
}

func (v *visit) waitedSince(began time.Time) {
	if v != nil {
		v.waking += time.Since(began)
	}
}
