package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/supervisor/watch"
)

// withPort fills in all that depends on the port.
func withPort(life record.Life, launch record.Launch, port int) record.Life {
	life.Port, life.Ready = port, spec.ReadyAt(launch.Spec, port)
	life.StopCommand, life.BusyCheck = launch.Expand(launch.StopCommand, life), spec.WithPort(launch.BusyCheck, port, false)
	if launch.HealthCheck != "" {
		check, _ := spec.ParseHealth(spec.WithPort(launch.HealthCheck, port, false))
		life.Health = &record.Health{
			Check: check, Interval: cmp.Or(launch.HealthInterval, spec.DefaultHealthInterval), Failures: cmp.Or(launch.HealthFailures, spec.DefaultHealthFailures),
		}
	}
	return life
}

// choosePort gives the life a port that no other ID has: the one that it names,
// else the one that it had, else the first free one from a place that depends on
// the ID, so that dormant IDs seldom lose theirs.
func (m *monitor) choosePort(ctx context.Context, launch record.Launch, last int) error {
	if launch.Port == "" {
		return nil
	}
	if err := m.awaitSweep(ctx); err != nil {
		return err
	}
	if !m.life.AutoPort {
		if holder := m.pools.takePort(m.child, m.life.Port); holder != "" {
			return &host.Outsider{Address: m.life.Address(), Owner: holder}
		}
		return nil
	}
	first, end, err := m.names.PortRange()
	if err != nil {
		return err
	}
	count, start := end-first+1, int(crc32.ChecksumIEEE([]byte(m.slot.id))>>1)
	for i := -1; i < count; i++ {
		port := last
		if i >= 0 {
			port = first + (start%count+i)%count
		}
		if port < first || port > end || m.pools.takePort(m.child, port) != "" {
			continue
		}
		if free, err := m.names.PortIsFree(port); free || err != nil {
			m.life = withPort(m.life, launch, port)
			return err
		}
	}
	return fmt.Errorf("cannot choose a port: all from %d to %d are taken", first, end)
}

// lostItsPort reports whether a start has failed with a stranger on its chosen
// port, and should be made again on another.
func (m *monitor) lostItsPort(v watch.Verdict) bool {
	const tries = 4
	if c := m.published(); !m.life.AutoPort || m.life.WasReady || m.startAgain == nil || m.portsLost == tries-1 || c.stopAsked || m.life.Stopping {
		return false
	}
	free, err := m.names.PortIsFree(m.life.Port)
	if errors.Is(v.Cause, host.ErrMismatch) || err == nil && !free {
		m.portsLost++
		m.report("warning", fmt.Sprintf("something else has taken port %d, so it is started again on another", m.life.Port))
		return true
	}
	return false
}
