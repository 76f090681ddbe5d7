package tenancy

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/sys/dirtree"
)

// rig is a Store in a scratch directory, which stands for the root too.
type rig struct {
	*Store
	t    *testing.T
	root string

	mu       sync.Mutex
	warnings []string
}

func newRig(t *testing.T) *rig {
	root, err := filepath.EvalSymlinks(t.TempDir())
	check.NoError(t, err)
	return rigAt(t, root, "state")
}

func rigAt(t *testing.T, root, state string) *rig {
	r := &rig{t: t, root: root}
	check.NoError(t, os.MkdirAll(r.path(state), 0o700))
	r.Store = New(places.Dir(r.path(state)), r.path("host-users"), func(_ string, err error) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.warnings = append(r.warnings, err.Error())
	})
	r.system = root
	return r
}

func (r *rig) path(name string) string { return filepath.Join(r.root, name) }

func (r *rig) warned() string { return strings.Join(r.warnings, "\n") }

// settle asks for a dynamic user too, if the test can give files away.
func (r *rig) settle(id, dir string) error {
	return r.Settle(id, Needs{Dir: r.path(dir), Dynamic: os.Geteuid() == 0, User: dirtree.User{UID: os.Geteuid(), GID: os.Getegid()}})
}

// admit settles an ID, and puts two files in its directory.
func (r *rig) admit(id, dir string) {
	r.t.Helper()
	check.NoError(r.t, r.settle(id, dir))
	r.write(dir+"/one", id)
	r.write(dir+"/sub/two", id)
}

func (r *rig) numbered(id string) uint32 {
	r.t.Helper()
	check.NoError(r.t, r.Settle(id, Needs{Dynamic: true}))
	number, err := r.Number(id)
	check.NoError(r.t, err)
	return number
}

func (r *rig) disownA(deleteData bool) error {
	_, err := r.Disown(r.t.Context(), "a", deleteData)
	return err
}

func (r *rig) write(name, text string) {
	r.t.Helper()
	check.NoError(r.t, os.MkdirAll(filepath.Dir(r.path(name)), 0o755))
	check.NoError(r.t, os.WriteFile(r.path(name), []byte(text), 0o600))
}

func (r *rig) stat(name string) (info unix.Stat_t) {
	r.t.Helper()
	check.NoError(r.t, unix.Lstat(r.path(name), &info))
	return info
}

// files lists all but the directories under one.
func (r *rig) files(dir string) string {
	var names []string
	_ = filepath.WalkDir(r.path(dir), func(path string, entry fs.DirEntry, err error) error { // A missing directory has none.
		if err == nil && !entry.IsDir() {
			names = append(names, strings.TrimPrefix(path, r.path(dir)+"/"))
		}
		return err
	})
	return strings.Join(names, " ")
}

func (r *rig) bind(source, target string) {
	r.t.Helper()
	if err := unix.Mount(r.path(source), r.path(target), "", unix.MS_BIND, ""); err != nil {
		r.t.Skipf("cannot mount: %v", err)
	}
	r.t.Cleanup(func() { _ = unix.Unmount(r.path(target), unix.MNT_DETACH) }) // The test may have done it.
}

// crashes runs do, but stops it dead after so many steps. It is false if do has fewer.
func (r *rig) crashes(steps int, do func() error) (crashed bool) {
	type crash struct{}
	r.stepDone = func() {
		steps--
		if steps < 0 {
			panic(crash{})
		}
	}
	defer func() {
		r.stepDone = func() {}
		cause := recover()
		crashed = cause == crash{}
		if cause != nil && !crashed {
			panic(cause)
		}
	}()
	check.NoError(r.t, do())
	return false
}

func refused(t *testing.T, err error, parts ...string) {
	t.Helper()
	check.Mentions(t, fmt.Sprint(err), parts...)
}

func needRoot(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("it needs root")
	}
}
