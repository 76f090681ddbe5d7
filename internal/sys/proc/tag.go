package proc

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"strconv"

	"golang.org/x/sys/unix"
)

// A tag is a number kept in the soft RLIMIT_LOCKS, which Linux has not enforced
// since 2.4. It suits an unprivileged tracker better than anything else that a
// process inherits: it survives setsid, closing all descriptors, a cleared or
// overwritten environment and a change of user, and anyone may read it, even
// from a process that forbids tracing.
const tagResource = unix.RLIMIT_LOCKS

// TagFor derives a tag from text. It is 0 where the hard limit leaves no room.
func TagFor(text string) uint64 {
	var limit unix.Rlimit
	if unix.Getrlimit(tagResource, &limit) != nil || limit.Max != unix.RLIM_INFINITY {
		return 0
	}
	sum := sha256.Sum256([]byte(text))
	return 1<<62 | binary.BigEndian.Uint64(sum[:])>>2
}

// WearTag tags this process and its future children. Tag 0 removes the tag.
func WearTag(tag uint64) error {
	var limit unix.Rlimit
	if err := unix.Getrlimit(tagResource, &limit); err != nil {
		return err
	}
	limit.Cur = tag
	if tag == 0 {
		limit.Cur = limit.Max
	}
	return unix.Setrlimit(tagResource, &limit)
}

// TagOf returns the tag of a process, or 0 if it has none.
func TagOf(pid int) (uint64, error) {
	limit, err := softLimitOnLocks(pid)
	if limit>>62 != 1 {
		limit = 0
	}
	return limit, err
}

func softLimitOnLocks(pid int) (uint64, error) {
	var limit unix.Rlimit
	switch err := unix.Prlimit(pid, tagResource, nil, &limit); {
	case err == nil:
		return limit.Cur, nil
	case errors.Is(err, unix.ESRCH):
		return 0, ErrGone
	}
	// Another user's limits can be read only as text.
	limits, err := readProc(pid, "limits")
	if err != nil {
		return 0, err
	}
	_, row, _ := bytes.Cut(limits, []byte("Max file locks"))
	soft, _, _ := bytes.Cut(bytes.TrimSpace(row), []byte(" "))
	tag, _ := strconv.ParseUint(string(soft), 10, 64) // "unlimited" is no tag
	return tag, nil
}
