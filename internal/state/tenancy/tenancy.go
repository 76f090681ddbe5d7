// Package tenancy keeps what an ID owns between its lives: its data directory, and the number
// of its dynamic user. Calls for different IDs may be concurrent, and those for one ID may not.
package tenancy

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"github.com/holdfast/holdfast/internal/base/dynuser"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/sys/atomicfile"
)

// Store serves one state directory.
type Store struct {
	dir places.Dir
	// hostUsers lists the numbers that any daemon of this host has given out.
	hostUsers string
	warn      func(id string, err error)
	// system is the root under which /etc and /proc say which numbers may be used.
	system string
	// stepDone follows each change to the disk, so that a test can stop there.
	stepDone func()

	// titles is held over each look at the tree of titles and each change to it, but over no sync.
	titles sync.Mutex
}

// New touches nothing. HostUsers is the directory that all daemons of the host share.
func New(dir places.Dir, hostUsers string, warn func(id string, err error)) *Store {
	return &Store{dir: dir, hostUsers: hostUsers, warn: warn, system: "/", stepDone: func() {}}
}

const version = 1

// header begins every file. In a title, or the entry of a number, it is all there is.
type header struct {
	Version int    `json:"version"`
	ID      string `json:"id"`
}

// tenant is the record of one ID.
type tenant struct {
	header
	Number uint32    `json:"number,omitempty"`
	Data   directory `json:"data,omitzero"`
	// Loose lists other paths to which it may hold a title, so that a crash leaves none behind for good.
	Loose []string `json:"loose,omitempty"`
	// Aside is the name that the directory is deleted under, from just before it is renamed.
	Aside string `json:"aside,omitempty"`
	// Moved says that the rename is done, so that whatever is at the path now is something else.
	Moved bool `json:"moved,omitempty"`
}

type directory struct {
	// Path is as it was declared, and Real has no links in it.
	Path string `json:"path"`
	Real string `json:"real"`
	// Parent is the inode of the directory that it is in. A mount or an unmount above it changes that.
	Parent uint64 `json:"parent_inode"`
	// Owner is the user that it was given to.
	Owner int `json:"owner"`
}

var errDamaged = errors.New("it is damaged")

// load returns an empty record if there is none, and also with errDamaged.
func (s *Store) load(id string) (tenant, error) {
	empty := tenant{header: header{version, id}}
	path := s.dir.Tenant(id)
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return empty, nil
	}
	if err != nil {
		return empty, err
	}
	var t tenant
	err = json.Unmarshal(text, &t)
	if t.Version > version {
		return empty, fmt.Errorf("%s has version %d, which a later holdfast wrote: use that one", path, t.Version)
	}
	if err != nil || t.header != empty.header || !t.plausible() {
		return empty, fmt.Errorf("cannot use the record %s: %w", path, errDamaged)
	}
	return t, nil
}

func (t tenant) plausible() bool {
	for _, path := range t.Loose {
		if !isProper(path) {
			return false
		}
	}
	return (t.Number == 0 || dynuser.Is(t.Number)) &&
		(t.Data == directory{} && t.Aside == "" || isProper(t.Data.Path) && isProper(t.Data.Real)) &&
		(t.Aside == "" || isAside(t.Aside) && filepath.Base(t.Aside) == t.Aside)
}

func isProper(path string) bool {
	return filepath.IsAbs(path) && filepath.Clean(path) == path && path != "/"
}

// save writes the record durably, or removes it if the ID owns nothing.
func (s *Store) save(t tenant) error {
	defer s.stepDone()
	if t.Number == 0 && t.Data == (directory{}) && len(t.Loose) == 0 {
		return atomicfile.RemoveDurably(s.dir.Tenant(t.ID))
	}
	return atomicfile.WriteDurably(s.dir.Tenant(t.ID), encode(t))
}

func encode(value any) []byte {
	text, _ := json.Marshal(value) // Strings and numbers cannot fail.
	return append(text, '\n')
}

// holderOf reads whom a title or the entry of a number names. It is "" if the file names nobody.
func holderOf(path string) (string, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	var named header
	if json.Unmarshal(text, &named) != nil || named.Version != version {
		return "", nil //nolint:nilerr // a damaged file names nobody
	}
	return named.ID, nil
}

// syncUpTo makes a file or directory durable, and the way to it from top.
func syncUpTo(top, path string) error {
	for ; len(path) >= len(top); path = filepath.Dir(path) {
		if err := atomicfile.SyncDir(path); err != nil || path == top {
			return err
		}
	}
	return nil
}
