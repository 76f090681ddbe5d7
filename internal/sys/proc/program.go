package proc

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// FindProgram looks name up as a shell in dir with this PATH would. os/exec
// would search our own PATH, and blame the program for a missing directory.
func FindProgram(name, searchPath, dir string) (string, error) {
	if info, err := os.Stat(dir); err != nil {
		return "", fmt.Errorf("cannot use the working directory %q: %w", dir, errors.Unwrap(err))
	} else if !info.IsDir() {
		return "", fmt.Errorf("cannot use the working directory %q: it is not a directory", dir)
	}
	return FindProgramFrom(name, searchPath, dir)
}

// FindProgramFrom is FindProgram for a directory that need not exist yet.
func FindProgramFrom(name, searchPath, dir string) (string, error) {
	within := func(path string) string {
		if filepath.IsAbs(path) {
			return path
		}
		return strings.TrimSuffix(dir, "/") + "/" + strings.TrimPrefix(path, "./")
	}
	if strings.Contains(name, "/") {
		return within(name), checkProgram(within(name))
	}
	var unusable error
	for _, entry := range filepath.SplitList(searchPath) {
		path := within(filepath.Join(entry, name))
		err := checkProgram(path)
		if err == nil {
			return path, nil
		}
		if errors.Is(err, errNotExecutable) {
			unusable = cmp.Or(unusable, err)
		}
	}
	return "", cmp.Or(unusable, fmt.Errorf("cannot run %q: %w", name, errNotInPath))
}

var (
	errNotInPath     = errors.New("no such program was found in PATH")
	errNotExecutable = errors.New("permission denied: it is not executable (try chmod +x)")
)

// IsMissing reports whether err says that a program does not exist.
func IsMissing(err error) bool { return errors.Is(err, errNotInPath) || errors.Is(err, fs.ErrNotExist) }

func checkProgram(path string) error {
	info, err := os.Stat(path)
	switch {
	case err != nil:
		err = errors.Unwrap(err)
	case info.IsDir():
		err = errors.New("it is a directory")
	case !info.Mode().IsRegular():
		err = errors.New("it is not a regular file")
	case unix.Access(path, unix.X_OK) != nil:
		err = errNotExecutable
	default:
		return nil
	}
	return fmt.Errorf("cannot run %q: %w", path, err)
}

// Exec replaces this process with the program at path.
func Exec(path string, args, env []string) error {
	return explainExec(path, unix.Exec(path, args, env))
}

// explainExec names the true cause where the kernel's errno points elsewhere.
func explainExec(path string, err error) error {
	switch {
	case errors.Is(err, unix.ENOEXEC):
		return fmt.Errorf("cannot run %q: %w: a script must begin with #! and a binary must be for this machine", path, err)
	case errors.Is(err, unix.E2BIG):
		return fmt.Errorf("cannot run %q: %w: Linux allows 128 KiB for each argument or variable", path, err)
	case errors.Is(err, unix.ENOENT) && checkProgram(path) == nil:
		switch name := interpreter(path); {
		case strings.HasSuffix(name, "\r"):
			return fmt.Errorf("cannot run %q: its interpreter %q does not exist: convert the script's CRLF line ends to LF", path, name)
		case name != "":
			return fmt.Errorf("cannot run %q: its interpreter %q does not exist", path, name)
		}
		return fmt.Errorf("cannot run %q: its interpreter (the dynamic loader) does not exist", path)
	}
	return fmt.Errorf("cannot run %q: %w", path, err)
}

func interpreter(script string) string {
	// Someone else may own the directory, and have put a FIFO there by now.
	file, err := os.OpenFile(script, os.O_RDONLY|unix.O_NONBLOCK|unix.O_NOCTTY, 0)
	if err != nil {
		return ""
	}
	defer file.Close()
	head := make([]byte, 256)
	n, _ := file.ReadAt(head, 0)
	line, isScript := strings.CutPrefix(string(head[:n]), "#!")
	words := strings.FieldsFunc(line, func(r rune) bool { return r == ' ' || r == '\t' || r == '\n' })
	if !isScript || len(words) == 0 {
		return ""
	}
	return words[0]
}
