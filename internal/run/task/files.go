package task

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/output"
)

// MaxResult is the limit on what a step may hand on: a task's stdout, a probe's
// reply or a callback's body.
const MaxResult = 1 << 20

// ErrTooLarge says that a result is past MaxResult.
var ErrTooLarge = errors.New("over the limit of 1 MiB")

// ReadResult reads all of r, or returns ErrTooLarge.
func ReadResult(r io.Reader) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, MaxResult+1))
	if len(data) > MaxResult {
		return nil, ErrTooLarge
	}
	return data, err
}

// Files is the path that the names of one attempt's files begin with.
type Files string

func (f Files) status() string { return string(f) + ".status" }

func (f Files) stdin() string { return string(f) + ".stdin" }

// WriteStdin gives the command its input, which is kept until it has ended.
func (f Files) WriteStdin(input string) error {
	if input == "" {
		return nil
	}
	return os.WriteFile(f.stdin(), []byte(input), 0o600)
}

// interruption is how a run of format 1 marks a command that was told to stop.
func (f Files) interruption() string { return string(f) + ".interrupted" }

// settlement marks a command that had ended by itself before the rest of its tree was stopped.
func (f Files) settlement() string { return string(f) + ".settled" }

// Stdout appears once the command has printed something.
func (f Files) Stdout() string { return string(f) + ".stdout" }

// Stderr appears once the command has ended, if it printed any. Until then that
// is the log of its ID.
func (f Files) Stderr() string { return string(f) + ".stderr" }

// ReadStdout returns what the command printed, or ErrTooLarge.
func (f Files) ReadStdout() ([]byte, error) {
	if output.Size(f.Stdout()) == 0 {
		return nil, nil
	}
	file, err := os.Open(f.Stdout())
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return ReadResult(file)
}

// Tail returns the last lines of stdout and then of stderr.
func (f Files) Tail() []string {
	const most = 20
	lines := append(output.Tail(f.Stdout(), 0), output.Tail(f.Stderr(), 0)...)
	return lines[max(len(lines)-most, 0):]
}

func exists(path string) (bool, error) {
	_, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil, err
}

func removeAll(paths ...string) error {
	for _, path := range paths {
		if err := unix.Unlink(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("cannot remove %s: %w", path, err)
		}
	}
	return nil
}
