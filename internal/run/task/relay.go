package task

import (
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// A command writes to pipes, because `>/dev/stdout` opens its output again, and
// that would empty a file. Two cats for each would cost more than a short task,
// so the shim only keeps them in reserve. The daemon moves the output itself,
// and holds the cue, a third pipe: a line there says that all has been moved,
// and its closing, however the daemon ends, starts the cats.

// relayLimit is how much of a stream the daemon moves before it leaves the rest to them.
const relayLimit = 64 << 10

type relay struct {
	set     pipeSet
	streams []*stream
	done    chan struct{}
}

type stream struct {
	pipe  *os.File
	path  string
	file  *os.File
	moved int64
}

// openRelay readies the pipes of a job. Stderr is the file that that stream goes to.
func openRelay(job Job, stderr string) (*relay, error) {
	set, err := job.Pipes.borrow()
	if err != nil {
		return nil, fmt.Errorf("cannot make a pipe for its output: %w", err)
	}
	var pipes []*os.File
	for i, path := range set.paths() {
		// To hold the cue for writing, with no reader yet, takes O_RDWR.
		pipe, err := os.OpenFile(path, []int{os.O_RDONLY, os.O_RDONLY, os.O_RDWR}[i]|unix.O_NONBLOCK, 0)
		if err != nil {
			for _, pipe := range pipes {
				_ = pipe.Close()
			}
			set.remove()
			return nil, err
		}
		pipes = append(pipes, pipe)
	}
	r := &relay{set: set, streams: []*stream{{pipe: pipes[0], path: job.Files.Stdout()}, {pipe: pipes[1], path: stderr}}, done: make(chan struct{})}
	go r.run(pipes[2])
	return r, nil
}

func (r *relay) run(cue *os.File) {
	defer close(r.done)
	follow := func(s *stream) bool {
		ended := s.follow()
		if !ended {
			r.interrupt()
		}
		return ended
	}
	second := make(chan bool)
	go func() { second <- follow(r.streams[1]) }()
	if first := follow(r.streams[0]); <-second && first {
		_, _ = cue.WriteString("\n") // without it the cats start, and find nothing
	}
	_ = cue.Close()
	for _, s := range r.streams {
		if _ = s.pipe.Close(); s.file != nil {
			_ = s.file.Close()
		}
	}
}

func (r *relay) interrupt() {
	for _, s := range r.streams {
		_ = s.pipe.SetReadDeadline(time.Unix(1, 0)) // it may be closed
	}
}

// Close moves what is waiting, and leaves any more to the cats. There may be no relay.
func (r *relay) Close() {
	if r != nil {
		r.interrupt()
		<-r.done
	}
}

// follow reports whether it has moved the stream to its end.
func (s *stream) follow() (ended bool) {
	raw, err := s.pipe.SyscallConn()
	if err != nil {
		return false
	}
	drain := func(fd uintptr) bool {
		var err error
		ended, err = s.drain(int(fd))
		return ended || err != nil
	}
	if raw.Read(drain) != nil {
		_ = raw.Control(func(fd uintptr) { drain(fd) })
	}
	return ended
}

// drain splices, since a crash between a read and a write would lose output.
func (s *stream) drain(pipe int) (ended bool, err error) {
	for s.moved < relayLimit {
		// Only poll tells a pipe that has lost its writers from one that has had none yet.
		state := []unix.PollFd{{Fd: int32(pipe), Events: unix.POLLIN}}
		if _, err := unix.Poll(state, 0); errors.Is(err, unix.EINTR) {
			continue
		} else if err != nil || state[0].Revents&unix.POLLIN == 0 {
			return state[0].Revents&unix.POLLHUP != 0, err
		}
		if s.file == nil {
			if s.file, err = os.OpenFile(s.path, os.O_WRONLY|os.O_CREATE, 0o600); err != nil {
				return false, err
			}
		}
		start, err := s.file.Seek(0, io.SeekEnd)
		if err != nil {
			return false, err
		}
		end := start
		if _, err := unix.Splice(pipe, nil, int(s.file.Fd()), &end, relayLimit, unix.SPLICE_F_NONBLOCK); err != nil {
			return false, err
		}
		s.moved += end - start
	}
	return false, ErrTooLarge
}
