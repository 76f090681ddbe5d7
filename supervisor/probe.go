package supervisor

import (
	"cmp"
	"context"
	"time"

	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/supervisor/internal/machine"
)

// connectEvery limits real connections to a ready child, since probes alone
// could fill the queue of one that is slow to accept.
const connectEvery = time.Second

// lastProbe is the last connection that was made to a ready child.
type lastProbe struct {
	running bool
	at      time.Time
	stamp   uint64
	fault   error
}

// Each of these says why the child cannot be used now, or returns nil.

func (s *Supervisor) probeForCaller(ctx context.Context, c *child) error {
	return s.probe(ctx, c, true)
}

// probeForStatus connects only to a child that was unreachable, and never waits
// for someone else's connection.
func (s *Supervisor) probeForStatus(c *child) error { return s.probe(s.workers.ctx, c, false) }

func (s *Supervisor) probe(ctx context.Context, c *child, thorough bool) error {
	sl, life := c.slot, c.now().life
	stamp, err := s.machine.Sockets.QuickCheck(life)
	if err != nil {
		return err
	}
	var last lastProbe
	var due bool
	sl.read(func() {
		last = c.probe
		stale, faulty := stamp != last.stamp || time.Since(last.at) > connectEvery, last.fault != nil
		due = !last.running && (thorough && (stale || faulty) || stale && faulty)
		c.probe.running = last.running || due
	})
	switch {
	case due:
		var server host.Server
		last.fault = machine.CatchPanic(func() (err error) {
			server, err = s.machine.Sockets.Connect(s.workers.ctx, sl.id, life)
			return err
		})
		sl.update(func() {
			c.probe = lastProbe{at: time.Now(), stamp: stamp, fault: last.fault}
			c.outsider = server.Outsider
		})
	case last.running && thorough:
		err = sl.await(ctx, func() bool {
			last = c.probe
			return !last.running
		})
	}
	return cmp.Or(err, last.fault)
}
