// Package bootdir files records under the host and boot that wrote them.
//
// The origin is in the path rather than only in the contents, so a record torn
// by a loss of power is still known to be from an earlier boot. That is why
// these records need no fsync.
package bootdir

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/sys/atomicfile"
)

const suffix = ".json"

// Origin is one boot of one host.
type Origin struct{ Host, Boot string }

// Here returns the present origin. The host is a hash, since a machine ID is
// meant to stay private; a host without one goes by its name.
func Here() (Origin, error) {
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return Origin{}, fmt.Errorf("cannot read the boot ID (is /proc mounted, and without ProcSubset=pid?): %w", err)
	}
	machine, err := os.ReadFile("/etc/machine-id")
	if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission) {
		return Origin{}, fmt.Errorf("cannot identify this host: %w", err)
	}
	host := strings.TrimSpace(string(machine))
	if host == "" {
		if host, err = os.Hostname(); err != nil {
			return Origin{}, fmt.Errorf("cannot identify this host: %w", err)
		}
	}
	return Origin{ident.Hash("holdfast " + host)[:12], strings.TrimSpace(string(boot))}, nil
}

func (o Origin) String() string { return o.Host + "." + o.Boot }

// Dir holds one record for each ID and origin.
type Dir struct {
	Root string
	Here Origin
}

// Found says which origins have a record of an ID.
type Found struct {
	// Current is the path of the record from this boot, if any.
	Current     string
	EarlierBoot bool
	// OtherHost is the path of a record that another host wrote, if any.
	OtherHost string
}

// Path is where this origin keeps its record of id.
func (d Dir) Path(id string) string { return d.path(d.Here.String(), id) }

func (d Dir) path(origin, id string) string {
	return filepath.Join(d.Root, origin, ident.FileName(id)+suffix)
}

// Find looks for the records of id.
func (d Dir) Find(id string) (Found, error) {
	var found Found
	origins, err := d.origins()
	if err != nil {
		return found, err
	}
	for _, origin := range origins {
		path := d.path(origin, id)
		switch _, err := os.Lstat(path); {
		case errors.Is(err, fs.ErrNotExist):
		case err != nil:
			return found, err
		case origin == d.Here.String():
			found.Current = path
		case strings.HasSuffix(origin, "."+d.Here.Boot):
			// The same kernel wrote it, so the host has only changed its name.
			found.Current = cmp.Or(found.Current, path)
		case strings.HasPrefix(origin, d.Here.Host+"."):
			found.EarlierBoot = true
		default:
			found.OtherHost = path
		}
	}
	return found, nil
}

// Remove removes every origin's record of id.
func (d Dir) Remove(id string) error {
	origins, err := d.origins()
	for _, origin := range origins {
		err = errors.Join(err, atomicfile.Remove(d.path(origin, id)))
		if origin != d.Here.String() {
			_ = os.Remove(filepath.Join(d.Root, origin)) // succeeds once it is empty
		}
	}
	return err
}

// Files lists the paths of all records, of every origin.
func (d Dir) Files() ([]string, error) {
	origins, err := d.origins()
	var paths []string
	for _, origin := range origins {
		more, listErr := List(filepath.Join(d.Root, origin), suffix)
		paths, err = append(paths, more...), errors.Join(err, listErr)
	}
	return paths, err
}

// List returns the paths in dir that end in suffix. A missing directory has none.
func List(dir, suffix string) ([]string, error) {
	entries, err := readDir(dir)
	var paths []string
	for _, entry := range entries {
		if strings.HasSuffix(entry.Name(), suffix) {
			paths = append(paths, filepath.Join(dir, entry.Name()))
		}
	}
	return paths, err
}

func (d Dir) origins() ([]string, error) {
	entries, err := readDir(d.Root)
	var names []string
	for _, entry := range entries {
		if entry.IsDir() {
			names = append(names, entry.Name())
		}
	}
	return names, err
}

func readDir(dir string) ([]fs.DirEntry, error) {
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return entries, err
}
