package proc

import (
	"bytes"
	"fmt"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"
)

// WritersOf lists the visible processes that can write to a file with one of these
// base names, which must be unique on the host. It is slow, and to find none proves nothing.
func WritersOf(names ...string) ([]Identity, error) {
	writers, err := search(func(id Identity) (bool, error) {
		return anyDescriptor(id.PID, func(d descriptor) (bool, error) {
			if !slices.Contains(names, filepath.Base(d.target)) {
				return false, nil
			}
			flags, _, err := d.details()
			return flags&unix.O_ACCMODE != unix.O_RDONLY, err
		})
	})
	return writers, unlessHidden(err)
}

// details returns the flags that a descriptor was opened with, and all else that the kernel says of it.
func (d descriptor) details() (flags int, text []byte, err error) {
	text, err = readShort(procPath(d.thread, "fdinfo/"+d.number))
	_, row, _ := bytes.Cut(text, []byte("flags:"))
	_, _ = fmt.Sscanf(string(row), "%o", &flags)
	return flags, text, err
}

// Name returns what the process calls its program. Unlike its arguments, that holds no secret.
func (id Identity) Name() (string, error) {
	info, err := readStat(id.PID)
	if err == nil && info.start != id.Start {
		return "", ErrGone
	}
	return info.name, err
}
