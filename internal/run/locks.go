package run

import "sync"

// locks is a lock for each name, which may be held over IO. One that nobody holds takes no memory.
type locks struct {
	mu   sync.Mutex
	held map[string]chan struct{}
}

func (l *locks) take(name string) (release func()) {
	for {
		released, mine := l.try(name)
		if mine {
			return func() {
				l.mu.Lock()
				defer l.mu.Unlock()
				delete(l.held, name)
				close(released)
			}
		}
		<-released
	}
}

func (l *locks) try(name string) (released chan struct{}, mine bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if released, taken := l.held[name]; taken {
		return released, false
	}
	if l.held == nil {
		l.held = map[string]chan struct{}{}
	}
	l.held[name] = make(chan struct{})
	return l.held[name], true
}
