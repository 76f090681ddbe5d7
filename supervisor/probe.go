package supervisor

import (
	"context"
	"time"

	"github.com/holdfast/holdfast/internal/host"
)

// connectEvery limits real connections to a ready child, since probes alone
// could fill the queue of one that is slow to accept.
const connectEvery = time.Second

// lastProbe is the last connection that was made to a ready child.
type lastProbe struct {
	running  bool
	at       time.Time
	stamp    uint64
	fault    error
	outsider *host.Outsider
}

// Each of these says why the child cannot be used now, or returns nil. They need
// the slot's mutex held, and let go of it meanwhile.

func (s *Supervisor) probeForCaller(ctx context.Context, c *child) error {
	return s.probe(ctx, c, true)
}

// probeForStatus connects only to a child that was unreachable, and never waits
// for someone else's connection.
func (s *Supervisor) probeForStatus(c *child) error { return s.probe(s.ctx, c, false) }

func (s *Supervisor) probe(ctx context.Context, c *child, thorough bool) (fault error) {
	sl, life, last := c.slot, c.life, &c.probe
	var stamp uint64
	if sl.unlocked(func() { stamp, fault = s.sockets.QuickCheck(life) }); fault != nil {
		return fault
	}
	stale, faulty := stamp != last.stamp || time.Since(last.at) > connectEvery, last.fault != nil
	switch {
	case last.running && thorough:
		if err := s.await(ctx, sl, func() bool { return !last.running }); err != nil {
			return err
		}
	case last.running:
	case thorough && (stale || faulty), stale && faulty:
		var server host.Server
		last.running = true
		sl.unlocked(func() { server, fault = s.sockets.Connect(s.ctx, sl.id, life) })
		*last = lastProbe{at: time.Now(), stamp: stamp, fault: fault, outsider: server.Outsider}
		sl.announce()
	}
	return last.fault
}
