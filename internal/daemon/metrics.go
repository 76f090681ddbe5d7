package daemon

import (
	"net/http"

	"github.com/holdfast/holdfast/ipc"
)

// metrics counts what /metrics reports.
type metrics struct{}

// observe is given every event, and must not block.
func (m *metrics) observe(ipc.Event) {}

// answered is given the outcome of every ensure.
func (m *metrics) answered(ipc.Outcome) {}

func (d *daemon) serveMetrics(http.ResponseWriter, *http.Request) error { return nil }
