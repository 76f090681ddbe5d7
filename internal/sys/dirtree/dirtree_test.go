package dirtree

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
)

var tenant = User{UID: 4321, GID: 4321}

// scratch makes the working directory a new one with these files in it.
func scratch(t *testing.T, files ...string) *Dir {
	root, err := filepath.EvalSymlinks(t.TempDir())
	check.NoError(t, err)
	t.Chdir(root)
	for _, file := range files {
		check.NoError(t, os.MkdirAll(filepath.Dir(file), 0o755))
		check.NoError(t, os.WriteFile(file, nil, 0o600))
	}
	dir, err := Open(root)
	check.NoError(t, err)
	t.Cleanup(dir.Close)
	return dir
}

func openTop(t *testing.T, parent *Dir) *Dir {
	dir, err := parent.Child("top")
	check.NoError(t, err)
	t.Cleanup(dir.Close)
	return dir
}

func stat(t *testing.T, path string) (info unix.Stat_t) {
	t.Helper()
	check.NoError(t, unix.Lstat(path, &info))
	return info
}

func bind(t *testing.T, source, target string) {
	if err := unix.Mount(source, target, "", unix.MS_BIND, ""); err != nil {
		t.Skipf("cannot mount: %v", err)
	}
	t.Cleanup(func() { check.NoError(t, unix.Unmount(target, unix.MNT_DETACH)) })
}

func needRoot(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("it needs root")
	}
}

// obeyModes takes root's way round the modes of files from the rest of the calling goroutine.
func obeyModes(t *testing.T) {
	runtime.LockOSThread()
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var sets [2]unix.CapUserData
	check.NoError(t, unix.Capget(&header, &sets[0]))
	sets[0].Effective &^= 1<<unix.CAP_DAC_OVERRIDE | 1<<unix.CAP_DAC_READ_SEARCH
	check.NoError(t, unix.Capset(&header, &sets[0]))
}

func TestAParentThatACrashLeftClosedIsOpened(t *testing.T) {
	root := scratch(t)
	check.NoError(t, unix.Mkdir("half", unix.S_ISVTX|0o700))
	check.NoError(t, unix.Mkdir("closed", 0o700))
	for name, mode := range map[string]uint32{"half": 0o711, "closed": 0o700} {
		dir, err := OpenOrMake(root.join(name))
		check.NoError(t, err)
		dir.Close()
		check.Same(t, name, stat(t, name).Mode&0o7777, mode)
	}
}

func TestDeleteTakesClosedAndVeryDeepTreesAndFollowsNoLink(t *testing.T) {
	root := scratch(t, "top/read-only/closed/file", "outside/file")
	check.NoError(t, os.Symlink("../outside", "top/link"))
	check.NoError(t, unix.Mkfifo("top/fifo", 0))
	check.NoError(t, os.Chmod("top/read-only/closed", 0))
	check.NoError(t, os.Chmod("top/read-only", 0o500))
	dir, err := root.Child("top")
	for range 3000 {
		check.NoError(t, err)
		parent := dir
		dir, err = parent.MakeChild("deep")
		parent.Close()
	}
	dir.Close()
	var limit unix.Rlimit
	check.NoError(t, unix.Getrlimit(unix.RLIMIT_NOFILE, &limit))
	check.NoError(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 64, Max: limit.Max}))
	defer func() { check.NoError(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &limit)) }()
	obeyModes(t)
	check.NoError(t, root.Delete(t.Context(), "top"))
	_, err = os.Lstat("top")
	check.Same(t, "it is gone", errors.Is(err, fs.ErrNotExist), true)
	stat(t, "outside/file")
}

func TestDeleteStopsAtABindMount(t *testing.T) {
	root := scratch(t, "top/sub/file", "point/file", "outside/file")
	bind(t, "outside", "top/sub")
	bind(t, "outside", "point")
	for _, name := range []string{"top", "point"} {
		check.Mentions(t, fmt.Sprint(root.Delete(t.Context(), name)), "unmount it")
		stat(t, "outside/file")
	}
}

func TestGiveAllLeavesWhatIsNotTheTreesOwn(t *testing.T) {
	needRoot(t)
	root := scratch(t, "top/own", "top/dir/file", "top/file", "outside/dir/file", "outside/file", "outside/linked")
	bind(t, "outside/dir", "top/dir")
	bind(t, "outside/file", "top/file")
	check.NoError(t, os.Link("outside/linked", "top/linked"))
	check.NoError(t, os.Link("outside/linked", "top/linked2"))
	check.NoError(t, unix.Mknod("top/device", unix.S_IFCHR, int(unix.Mkdev(1, 3))))
	check.NoError(t, unix.Chmod("top/own", unix.S_ISUID|0o755))
	left, err := openTop(t, root).GiveAll(t.Context(), tenant)
	check.NoError(t, err)
	check.Same(t, "how many are left", len(left), 4)
	for _, path := range []string{"outside/dir", "outside/dir/file", "outside/file", "outside/linked", "top/device"} {
		check.Same(t, path, stat(t, path).Uid, 0)
	}
	check.Same(t, "the owner of its own", int(stat(t, "top/own").Uid), tenant.UID)
	check.Same(t, "the setuid bit", stat(t, "top/own").Mode&unix.S_ISUID, 0)
	given, err := openTop(t, root).SeemsGiven(tenant)
	check.NoError(t, err)
	check.Same(t, "it seems given", given, true)
}

// meddler changes the tree once, just after the walk has visited its first file.
type meddler struct {
	visitor
	meddle func(visited string)
}

func (m *meddler) file(parent *Dir, name string, info unix.Stat_t) error {
	err := m.visitor.file(parent, name, info)
	m.meddle(parent.join(name))
	m.meddle = func(string) {}
	return err
}

func TestALinkThatIsMovedAheadOfTheWalkIsNotCountedTwice(t *testing.T) {
	needRoot(t)
	root := scratch(t, "top/a/.keep", "top/b/.keep", "outside")
	check.NoError(t, errors.Join(os.Remove("top/a/.keep"), os.Remove("top/b/.keep")))
	top := openTop(t, root)
	order, err := top.names(-1)
	check.NoError(t, err)
	check.NoError(t, os.Link("outside", "top/"+order[0]+"/link"))
	err = walk(t.Context(), top, &meddler{&giver{to: tenant, linked: map[fileID]*linkedFile{}}, func(visited string) {
		check.NoError(t, os.Rename(visited, "top/"+order[1]+"/link"))
	}})
	check.Mentions(t, fmt.Sprint(err), "changed meanwhile")
	check.Same(t, "the owner", stat(t, "outside").Uid, 0)
}

func TestAWalkDoesNotClimbOutOfADirectoryThatWasMoved(t *testing.T) {
	root := scratch(t, "top/a/file", "top/b/file", "outside/x/file")
	var other string
	err := walk(t.Context(), openTop(t, root), &meddler{deleter{}, func(visited string) {
		name := filepath.Base(filepath.Dir(visited))
		other = "outside/" + strings.Trim("ab", name)
		check.NoError(t, os.Rename("outside/x", other))
		check.NoError(t, os.Rename("top/"+name, "outside/"+name))
	}})
	check.Mentions(t, fmt.Sprint(err), "moved meanwhile")
	stat(t, other+"/file")
}
