package tenancy

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/holdfast/holdfast/internal/base/dynuser"
)

// span is count numbers, from first on.
type span struct{ first, count uint64 }

type spans []span

func (list spans) has(number uint32) bool {
	return slices.ContainsFunc(list, func(s span) bool { return s.first <= uint64(number) && uint64(number)-s.first < s.count })
}

// reservedNumbers are those of the host's accounts, groups and subordinate ranges.
func (s *Store) reservedNumbers() (reserved spans, err error) {
	const single = -1
	for _, table := range []struct {
		name         string
		first, count int
	}{{"passwd", 2, single}, {"passwd", 3, single}, {"group", 2, single}, {"subuid", 1, 2}, {"subgid", 1, 2}} {
		text, err := os.ReadFile(filepath.Join(s.system, "etc", table.name))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, fmt.Errorf("cannot tell which numbers are in use: %w", err)
		}
		for row := range strings.Lines(string(text)) {
			fields := strings.Split(row, ":")
			used := span{field(fields, table.first), 1}
			if table.count != single {
				used.count = field(fields, table.count)
			}
			reserved = append(reserved, used)
		}
	}
	return reserved, nil
}

// field is 0 if it is missing or no number, as in a comment.
func field(fields []string, index int) uint64 {
	if index >= len(fields) {
		return 0
	}
	number, _ := strconv.ParseUint(strings.TrimSpace(fields[index]), 10, 64)
	return number
}

// CheckMapped returns an error in a user namespace that lacks the numbers of dynamic users.
func (s *Store) CheckMapped() error {
	for _, name := range []string{"uid_map", "gid_map"} {
		text, err := os.ReadFile(filepath.Join(s.system, "proc/self", name))
		if errors.Is(err, fs.ErrNotExist) {
			continue // The kernel has no user namespaces.
		}
		if err != nil {
			return err
		}
		// The rows of a map never overlap, so their shares of the range add up.
		var mapped uint64
		for row := range strings.Lines(string(text)) {
			fields := strings.Fields(row)
			from := max(field(fields, 0), dynuser.First)
			to := min(field(fields, 0)+field(fields, 2), dynuser.Last+1)
			mapped += max(to, from) - from
		}
		if mapped <= dynuser.Last-dynuser.First {
			return fmt.Errorf("the daemon's user namespace does not map the users and groups from %d to %d: map them, or run it outside the namespace", dynuser.First, dynuser.Last)
		}
	}
	return nil
}
