package fleet

import (
	"context"
	"maps"
	"slices"
)

// update runs change under the mutex, and wakes every call of waitUntil.
func (m *Member) update(change func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	change()
	if m.changed != nil {
		close(m.changed)
		m.changed = nil
	}
}

// locked runs read under the mutex, and wakes nobody.
func locked[T any](m *Member, read func() T) T {
	m.mu.Lock()
	defer m.mu.Unlock()
	return read()
}

// waitUntil returns once done is true under the mutex, or ctx has ended.
func (m *Member) waitUntil(ctx context.Context, done func() bool) {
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

// signal never blocks: a signal that is already waiting does as well.
func signal(to chan<- struct{}) {
	select {
	case to <- struct{}{}:
	default:
	}
}

func sorted[T any](set map[string]T) []string { return slices.Sorted(maps.Keys(set)) }
