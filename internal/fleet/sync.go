package fleet

import (
	"context"
	"maps"
	"slices"
)

// update runs change under the mutex, and wakes all who await.
func (m *Member) update(change func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if change(); m.changed != nil {
		close(m.changed)
		m.changed = nil
	}
}

func locked[T any](m *Member, read func() T) T {
	m.mu.Lock()
	defer m.mu.Unlock()
	return read()
}

// await returns once done is true under the mutex, or ctx has ended.
func (m *Member) await(ctx context.Context, done func() bool) {
	for ctx.Err() == nil {
		changed := locked(m, func() chan struct{} {
			if done() {
				return nil
			}
			if m.changed == nil {
				m.changed = make(chan struct{})
			}
			return m.changed
		})
		if changed == nil {
			return
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
}

func signal(to chan<- struct{}) {
	select {
	case to <- struct{}{}:
	default:
	}
}

func sorted[T any](set map[string]T) []string { return slices.Sorted(maps.Keys(set)) }
