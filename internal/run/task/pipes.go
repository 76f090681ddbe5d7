package task

import (
	"crypto/rand"
	"errors"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"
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

// held reports whether some process may still write to the output of a tree that
// is gone. The supervisor cannot know that one, since it has never seen these pipes.
func (s pipeSet) held() bool {
	// One that was only lent the output, as a shared ssh connection is, lets go in a moment.
	deadline := time.Now().Add(time.Second)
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

// giveBack takes the set of a command that is gone. Only a success proves that
// nothing is left in its pipes.
func (p *Pipes) giveBack(set pipeSet, ending Ending) {
	if !ending.Succeeded() {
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
