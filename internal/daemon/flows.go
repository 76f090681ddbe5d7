package daemon

import (
	"github.com/holdfast/holdfast/internal/config"
	"github.com/holdfast/holdfast/ipc"
)

// flows is the daemon's side of runs, callbacks and event publishing.
type flows struct{}

// prepare comes before the sweep, whose events are published too.
func (f *flows) prepare(*daemon) error { return nil }

// open comes after the sweep and before the server serves.
func (f *flows) open(*daemon) error { return nil }

// configure applies the service files, at the start and after each reload.
func (f *flows) configure(*config.Config) error { return nil }

// publish is given every event, and must not block.
func (f *flows) publish(ipc.Event) {}

// close comes before the supervisor closes, and before a shutdown stops every
// child. It may be called twice.
func (f *flows) close() {}
