package task

import (
	"crypto/rand"
	"errors"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/proc"
)

// Pipes lends sets of named pipes to the commands of one run, since making and
// removing three for each is a tenth of what a short task costs.
type Pipes struct {
	// Dir is the run's OutputDir.
	Dir string

	mu   sync.Mutex
	free []pipeSet
}

// pipeSet is the path that the names of one set begin with.
type pipeSet string

// paths are those of stdout, stderr and the cue.
func (s pipeSet) paths() []string {
	return []string{string(s) + ".out", string(s) + ".err", string(s) + ".cue"}
}

func (s pipeSet) remove() { _ = removeAll(s.paths()...) } // a purge takes what is left

// writers lists those that can be seen to have the output.
func (s pipeSet) writers() ([]proc.Identity, error) {
	paths := s.paths()
	return proc.WritersOf(filepath.Base(paths[0]), filepath.Base(paths[1]))
}

// held reports whether, after some patience, a process may still write to the output of a tree that is gone.
func (s pipeSet) held(patience time.Duration) bool {
	deadline := time.Now().Add(patience)
	return slices.ContainsFunc(s.paths()[:2], func(path string) bool {
		pipe, err := unix.Open(path, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		if err != nil {
			return !errors.Is(err, unix.ENOENT)
		}
		defer func() { _ = unix.Close(pipe) }()
		for discard := make([]byte, relayLimit); ; {
			late := time.Now().After(deadline)
			switch count, _ := unix.Read(pipe, discard); {
			case count == 0: // only a pipe with no writer ends
				return false
			case late:
				return true
			case count < 0:
				time.Sleep(10 * time.Millisecond)
			}
		}
	})
}

func (p *Pipes) borrow() (pipeSet, error) {
	p.mu.Lock()
	if last := len(p.free) - 1; last >= 0 {
		defer p.mu.Unlock()
		set := p.free[last]
		p.free = p.free[:last]
		return set, nil
	}
	p.mu.Unlock()
	// A command of an earlier daemon may still use any name that it was given.
	set := pipeSet(filepath.Join(p.Dir, "."+rand.Text()))
	for _, path := range set.paths() {
		if err := unix.Mkfifo(path, 0o600); err != nil {
			set.remove()
			return "", err
		}
	}
	return set, nil
}

// giveBack takes the set of a command that is gone. It is lent again only if it is clean: with no
// writer, and nothing left in it.
func (p *Pipes) giveBack(set pipeSet, clean bool) {
	if !clean {
		set.remove()
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.free = append(p.free, set)
}

// Close removes the sets that are not in use.
func (p *Pipes) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, set := range p.free {
		set.remove()
	}
	p.free = nil
}
