// Package fswatch shares one inotify instance, of which a user has few.
// Its events are hints to look again; they prove nothing.
package fswatch

import (
	"path/filepath"
	"slices"
	"sync"

	"github.com/fsnotify/fsnotify"
)

// Watcher calls subscribers when their paths change.
type Watcher struct {
	inotify *fsnotify.Watcher // nil where inotify is not available

	// changing orders additions and removals of watches. It is apart from mu
	// so that events keep draining while one waits for the library.
	changing sync.Mutex
	mu       sync.Mutex
	byPath   map[string][]*subscriber
}

type subscriber struct{ notify func() }

var shared struct {
	once    sync.Once
	watcher *Watcher
	err     error
}

// Shared returns the process's one Watcher, which lasts until it exits. The
// Watcher is usable even with an error; every Watch then reports false.
func Shared() (*Watcher, error) {
	shared.once.Do(func() { shared.watcher, shared.err = open() })
	return shared.watcher, shared.err
}

func open() (*Watcher, error) {
	inotify, err := fsnotify.NewWatcher()
	if err != nil {
		return &Watcher{}, err
	}
	w := &Watcher{inotify: inotify, byPath: map[string][]*subscriber{}}
	go w.dispatch()
	return w, nil
}

// Watch calls notify, which must not block, whenever the file at path or
// anything in the directory at path changes. If ok is false it never will, and
// the caller has to poll.
func (w *Watcher) Watch(path string, notify func()) (cancel func(), ok bool) {
	if w.inotify == nil {
		return func() {}, false
	}
	path = filepath.Clean(path)
	w.changing.Lock()
	defer w.changing.Unlock()
	if w.inotify.Add(path) != nil {
		return func() {}, false
	}
	self := &subscriber{notify}
	w.mu.Lock()
	w.byPath[path] = append(w.byPath[path], self)
	w.mu.Unlock()
	return func() { w.unwatch(path, self) }, true
}

// Signal is Watch for a caller that waits on a channel.
func (w *Watcher) Signal(path string) (changed <-chan struct{}, cancel func(), ok bool) {
	hints := make(chan struct{}, 1)
	cancel, ok = w.Watch(path, func() {
		select {
		case hints <- struct{}{}:
		default:
		}
	})
	return hints, cancel, ok
}

func (w *Watcher) unwatch(path string, self *subscriber) {
	w.changing.Lock()
	defer w.changing.Unlock()
	w.mu.Lock()
	rest := slices.DeleteFunc(w.byPath[path], func(s *subscriber) bool { return s == self })
	if w.byPath[path] = rest; len(rest) == 0 {
		delete(w.byPath, path)
	}
	w.mu.Unlock()
	if len(rest) == 0 {
		_ = w.inotify.Remove(path) // a deleted path has lost its watch already
	}
}

func (w *Watcher) dispatch() {
	for {
		select {
		case event, open := <-w.inotify.Events:
			if !open {
				return
			}
			w.mu.Lock()
			notifyAll(w.byPath[event.Name])
			notifyAll(w.byPath[filepath.Dir(event.Name)])
			w.mu.Unlock()
		case _, open := <-w.inotify.Errors:
			if !open {
				return
			}
			// Events may have been lost, as in an overflow, so everyone looks again.
			w.mu.Lock()
			for _, subscribers := range w.byPath {
				notifyAll(subscribers)
			}
			w.mu.Unlock()
		}
	}
}

func notifyAll(subscribers []*subscriber) {
	for _, s := range subscribers {
		s.notify()
	}
}
