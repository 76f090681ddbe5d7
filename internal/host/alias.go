package host

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/sys/atomicfile"
	"github.com/holdfast/holdfast/internal/sys/unixsock"
)

// An alias is a short symlink to the sockets, for when their own paths would not
// fit in an address. It holds no state, and is made again if a cleaner removes it.
const aliasPrefix = "/dev/shm/holdfast-"

// Socket is the default socket of id.
func (h *Host) Socket(id string) string {
	return filepath.Join(cmp.Or(h.usableAlias(), h.dir.Sockets()), ident.Hash(id), "sock")
}

func (h *Host) aliasFile() string { return h.dir.Join("alias") }

func (h *Host) lastAlias() string {
	if len(h.dir)+len("/s/")+ident.HashLength+len("/sock") <= unixsock.MaxPath {
		return ""
	}
	if chosen, _ := os.ReadFile(h.aliasFile()); strings.HasPrefix(string(chosen), aliasPrefix+h.name) {
		return string(chosen)
	}
	return aliasPrefix + h.name
}

// usableAlias moves to a name that nobody can guess if another user has taken ours.
func (h *Host) usableAlias() string {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.alias != "" && h.parent != nil && errors.Is(h.link(h.alias), errAliasTaken) {
		if other := aliasPrefix + h.name + "-" + rand.Text(); h.link(other) == nil {
			h.alias = other
			_ = atomicfile.Write(h.aliasFile(), []byte(other)) // If this fails, the next daemon picks another name.
		}
	}
	return h.alias
}

// keepAlias makes sure of the alias that a socket's path goes through, if any.
func (h *Host) keepAlias(socket string) error {
	rest, aliased := strings.CutPrefix(socket, aliasPrefix+h.name)
	if !aliased || h.parent == nil {
		return nil
	}
	suffix, _, _ := strings.Cut(rest, "/")
	return h.link(aliasPrefix + h.name + suffix)
}

var errAliasTaken = errors.New("someone else has taken it")

func (h *Host) link(alias string) error {
	if err := os.Symlink(h.dir.Sockets(), alias); !errors.Is(err, fs.ErrExist) {
		return err
	}
	// Anyone may create files there, so trust only our own.
	var info unix.Stat_t
	if err := unix.Lstat(alias, &info); err != nil {
		return &fs.PathError{Op: "lstat", Path: alias, Err: err}
	}
	if target, _ := os.Readlink(alias); int(info.Uid) != os.Geteuid() || filepath.Base(target) != filepath.Base(h.dir.Sockets()) {
		return fmt.Errorf("%s should be this daemon's link to %s, but %w", alias, h.dir.Sockets(), errAliasTaken)
	}
	return nil
}
