package tenancy

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/sys/dirtree"
)

func TestNoTwoIDsShareOrNestDirectories(t *testing.T) {
	r := newRig(t)
	r.admit("a", "srv/app/a")
	check.NoError(t, os.Symlink("srv/app", r.path("alias")))
	check.NoError(t, os.Symlink(r.root, r.path("srv/app/a/out")))
	for dir, relation := range map[string]string{
		"srv/app/a": "it is the", "srv/app/a/b/c": "is inside", "srv": "holds",
		"alias/a": "it is the", "alias/a/b": "is inside", "srv/app/a/out/b": "is inside",
	} {
		refused(t, r.settle("b", dir), relation, `data directory of "a"`)
	}
	check.Same(t, "the records", r.files("state/tenants"), "a.json")
	check.NoError(t, r.settle("b", "alias/ab"))
	refused(t, r.settle("c", "srv/app/ab"), `of "b"`)
}

func TestOfIDsThatAskAtOnceOneGetsTheDirectory(t *testing.T) {
	r := newRig(t)
	var winners atomic.Int32
	var all sync.WaitGroup
	for i := range 16 {
		all.Go(func() {
			if r.settle(fmt.Sprint("rival", i), "srv"+strings.Repeat("/x", 1+i%4)) == nil {
				winners.Add(1)
			}
		})
		all.Go(func() {
			if err := r.settle(fmt.Sprint("apart", i), fmt.Sprint("new/parent/", i)); err != nil {
				t.Error(err)
			}
		})
	}
	all.Wait()
	check.Same(t, "the winners", winners.Load(), 1)
}

func TestSomePlacesAreRefused(t *testing.T) {
	r := newRig(t)
	r.write("real/file", "")
	check.NoError(t, os.Symlink("real", r.path("link")))
	check.NoError(t, os.Symlink(".", r.path("here")))
	check.NoError(t, os.Symlink("nowhere", r.path("dangling")))
	for dir, why := range map[string]string{
		".": "holds the state directory", "here/state": "holds the state directory", "state/locks": "holdfast's own files",
		"host-users": "lists its users", "link": "symbolic link", "dangling/a": "symbolic link",
		"real/file": "not a directory", asidePrefix + "x": "being deleted",
	} {
		refused(t, r.settle("a", dir), why)
	}
	_, err := r.locate(tenant{}, "/")
	refused(t, err, "other than /")
	refused(t, r.checkPlace("/etc"), "belongs to the system")
	check.Same(t, "the state", r.files("state"), "")
	check.NoError(t, r.settle("a", "state/data/a"))
}

func TestRootDoesNotFollowAUsersLinkToWhatIsNotTheirs(t *testing.T) {
	needRoot(t)
	r := newRig(t)
	r.write("precious/data/file", "")
	check.NoError(t, os.Symlink("precious", r.path("link")))
	check.NoError(t, os.Lchown(r.path("link"), 1234, 1234))
	refused(t, r.settle("a", "link/data"), "root does not follow")
	check.Same(t, "the owner", r.stat("precious/data").Uid, 0)
}

func TestSettlingAgainChangesNothing(t *testing.T) {
	r := newRig(t)
	r.admit("a", "srv/a")
	check.NoError(t, r.settle("a", "srv/a"))
	stamps := func() (all []unix.Timespec) {
		for _, name := range []string{"state/tenants/a.json", "state/titles" + r.path("srv/a"), "srv", "srv/a", "srv/a/one"} {
			all = append(all, r.stat(name).Ctim)
		}
		return all
	}
	before := fmt.Sprint(stamps())
	steps := 0
	r.stepDone = func() { steps++ }
	check.NoError(t, r.settle("a", "srv/a"))
	check.Same(t, "the steps", steps, 0)
	check.Same(t, "the stamps", fmt.Sprint(stamps()), before)
}

func TestAnAdmissionSurvivesACrashAtEachStep(t *testing.T) {
	defer unix.Umask(unix.Umask(0o077))
	for steps := 0; ; steps++ {
		r := newRig(t)
		crashed := r.crashes(steps, func() error { return r.settle("a", "srv/app/a") })
		check.NoError(t, r.settle("a", "srv/app/a"))
		number, err := r.Number("a")
		check.NoError(t, err)
		check.Same(t, "the owner", r.stat("srv/app/a").Uid, max(number, uint32(os.Geteuid())))
		check.Same(t, "its mode", r.stat("srv/app/a").Mode&0o7777, 0o700)
		check.Same(t, "the parent's mode", r.stat("srv").Mode&0o7777, 0o711)
		refused(t, r.settle("b", "srv/app/a"), `of "a"`)
		if !crashed {
			check.Same(t, "there were steps", steps > 4, true)
			return
		}
	}
}

func TestAChangedDirectoryLeavesTheOldOneAloneAndFree(t *testing.T) {
	for _, next := range []string{"other/a", "srv/a/inner", "srv"} {
		for steps, crashed := 0, true; crashed; steps++ {
			r := newRig(t)
			r.admit("a", "srv/a")
			crashed = r.crashes(steps, func() error { return r.settle("a", next) })
			check.NoError(t, r.settle("a", next))
			check.Same(t, "the old data", r.files("srv/a"), "one sub/two")
			check.Mentions(t, r.warned(), "neither moves nor deletes what is in "+r.path("srv/a"))
			check.Same(t, "the titles", "/"+r.files("state/titles"), r.path(next))
		}
	}
}

func TestADirectoryThatWentMissingIsMadeAnewWithAWarning(t *testing.T) {
	r := newRig(t)
	r.admit("a", "srv/a")
	check.Same(t, "the warnings", r.warned(), "")
	check.NoError(t, os.RemoveAll(r.path("srv")))
	r.admit("a", "srv/a")
	check.Mentions(t, r.warned(), "was missing")
}

func TestARemovalFreesATitleThatACrashLeft(t *testing.T) {
	for steps, crashed := 0, true; crashed; steps++ {
		r := newRig(t)
		crashed = r.crashes(steps, func() error { return r.settle("a", "srv/a") })
		check.NoError(t, r.disownA(false))
		check.NoError(t, r.settle("b", "srv"))
	}
}

func TestARestoredBackupIsAdopted(t *testing.T) {
	needRoot(t)
	r := newRig(t)
	check.NoError(t, r.settle("a", "srv/a"))
	number := r.numbered("a")
	r.write("srv/a/sub/file", "")
	r.write("outside/file", "")
	check.NoError(t, os.Link(r.path("srv/a/sub/file"), r.path("srv/a/twin")))
	check.NoError(t, os.Link(r.path("outside/file"), r.path("srv/a/shared")))
	check.NoError(t, os.Symlink(r.path("outside"), r.path("srv/a/link")))
	check.NoError(t, os.Chmod(r.path("srv/a"), 0o755))
	check.NoError(t, r.settle("a", "srv/a"))
	for name, owner := range map[string]uint32{"srv/a/sub": number, "srv/a/twin": number, "srv/a/link": number, "outside": 0, "outside/file": 0} {
		check.Same(t, name, r.stat(name).Uid, owner)
	}
	check.Same(t, "its mode", r.stat("srv/a").Mode&0o777, 0o700)
	check.Mentions(t, r.warned(), "hard link from outside", "srv/a/shared")
	check.NoError(t, r.settle("a", "srv/a"))
	check.Same(t, "the warnings", len(r.warnings), 1)
}

func TestADirectoryFollowsItsIDsUser(t *testing.T) {
	needRoot(t)
	r := newRig(t)
	r.write("srv/a/sub/file", "")
	check.NoError(t, r.Settle("a", Needs{Dir: r.path("srv/a"), User: dirtree.User{UID: 1234, GID: 1234}}))
	check.Same(t, "under an account", r.stat("srv/a/sub/file").Uid, 1234)
	check.NoError(t, r.settle("a", "srv/a"))
	number := r.numbered("a")
	check.Same(t, "under a dynamic user", r.stat("srv/a/sub/file").Gid, number)
	check.NoError(t, r.Settle("a", Needs{Dir: r.path("srv/a")}))
	check.Same(t, "under root", r.stat("srv/a").Uid, 0)
	check.Same(t, "the number", r.numbered("a"), number)
}

func TestDamageCostsNoIDItsDirectory(t *testing.T) {
	r := newRig(t)
	r.admit("a", "srv/a")
	for _, file := range []string{"state/tenants/a.json", "state/titles" + r.path("srv/a")} {
		r.write(file, "\x00\x00")
		refused(t, r.settle("b", "srv/a"), "it is the data directory of")
		check.NoError(t, r.settle("a", "srv/a"))
		refused(t, r.settle("b", "srv/a"), `of "a"`)
	}
	r.write("state/tenants/a.json", `{"version":2,"id":"a"}`)
	refused(t, r.settle("a", "srv/a"), "a later holdfast")
}

// These files are as version 1 wrote them, and must never be changed.
func TestTheFilesOfVersion1AreRead(t *testing.T) {
	r := newRig(t)
	check.NoError(t, os.CopyFS(r.path("state"), os.DirFS("testdata/v1")))
	for _, id := range []string{"pg@acme", "pg@gone"} {
		read, listed, err := r.loadChecked(id)
		check.NoError(t, err)
		check.Same(t, "its number is listed", listed, true)
		stored, err := os.ReadFile(r.dir.Tenant(id))
		check.NoError(t, err)
		check.Same(t, "the record, written again", string(encode(read)), string(stored))
	}
	_, err := r.checkTitle(tenant{header: header{version, "b"}}, "/srv/pg")
	refused(t, err, `holds /srv/pg/acme, the data directory of "pg@acme"`)
	check.Same(t, "a retired number is a neighbour's", r.NeighboursOf("b").Has(2013265922), false)
	check.Same(t, "a listed one is", r.NeighboursOf("b").Has(2013265920), true)
}
