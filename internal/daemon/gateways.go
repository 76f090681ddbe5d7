package daemon

import (
	"context"
	"fmt"

	"github.com/holdfast/holdfast/internal/gateway/notice"
	"github.com/holdfast/holdfast/ipc"
)

// gateways is the supervisor's way to them, with each service's drain_timeout.
type gateways struct {
	*notice.Hub
	services *services
}

func (d *daemon) openGateways() gateways {
	return gateways{services: &d.services, Hub: notice.OpenHub(d.Dir.Gateways(), func(err error) {
		if err != nil {
			d.emit(ipc.Event{Type: "warning", Detail: err.Error()})
		}
	})}
}

// Drain goes by the files in force, so that a reload can change how long the next restart waits.
func (g gateways) Drain(ctx context.Context, id string, generation uint64) error {
	within := g.services.current.Load().DrainTimeout(id)
	if g.Hub.Drain(ctx, notice.Drain{ID: id, Generation: generation, Within: within}) || ctx.Err() != nil {
		return nil
	}
	return fmt.Errorf("a gateway still had a request, stream or connection open after %s, its drain_timeout", ipc.Duration(within))
}

func (g gateways) Drop(id string, generation uint64) {
	g.Hub.Drain(context.Background(), notice.Drain{ID: id, Generation: generation})
}
