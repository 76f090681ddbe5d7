package task

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// The lines of a status file, in the order that the shim writes them. Any other line is its
// shell's remark on a signal. The first release's shim wrote only the last two.
const (
	// linePipes is followed by the name of the command's pipeSet.
	linePipes = "pipes "
	// lineDropped says at once what lineLost will, in case the shim is killed before then.
	lineDropped = "dropped"
	// lineEnded says that the command has exited 0, and that its output may still be open.
	lineEnded = "ended"
	// lineLost says that it exited 0, but that some of its stdout could not be kept.
	lineLost = "lost"
	// lineExit is followed by its status.
	lineExit = "exit "
)

// status is what the shim has recorded so far.
type status struct {
	Ending
	// pipes is empty if the shim has not said.
	pipes pipeSet
	// draining says that the command has exited 0, and the shim has yet to see the end of its output.
	draining bool
	dropped  bool
}

// over reports whether the command itself has ended, whatever it has left behind.
func (s status) over() bool { return s.draining || s.Code != nil || s.Signal != "" }

// drained reports whether the shim saw that nothing can write to the pipes any more.
func (s status) drained() bool { return s.Code != nil && *s.Code == 0 && !s.Lost }

func readStatus(files Files) (status, error) {
	text, err := os.ReadFile(files.status())
	if errors.Is(err, fs.ErrNotExist) {
		return status{}, nil
	}
	return parseStatus(string(text), filepath.Dir(string(files))), err
}

// parseStatus takes the directory that the pipes are in.
func parseStatus(text, dir string) status {
	s := status{Ending: Ending{Started: true}}
	remarked := false
	for line := range strings.Lines(text) {
		line, whole := strings.CutSuffix(line, "\n")
		pipes, namesPipes := strings.CutPrefix(line, linePipes)
		digits, exits := strings.CutPrefix(line, lineExit)
		switch {
		case !whole:
		case namesPipes:
			s.pipes = pipeSet(filepath.Join(dir, filepath.Base(pipes)))
		case line == lineEnded:
			s.draining = true
		case line == lineLost:
			s.Lost = true
			s.Code = new(0)
		case line == lineDropped:
			s.dropped = true
		case exits:
			s.Code, s.Signal = parseExit(digits, remarked)
		default:
			remarked = true
		}
	}
	s.draining = s.draining && s.Code == nil
	return s
}

func parseExit(digits string, remarked bool) (code *int, signal string) {
	number, err := strconv.ParseUint(digits, 10, 8)
	if err != nil {
		return nil, ""
	}
	if name := unix.SignalName(unix.Signal(int(number) - 128)); remarked && name != "" {
		return nil, strings.TrimPrefix(name, "SIG")
	}
	return new(int(number)), ""
}
