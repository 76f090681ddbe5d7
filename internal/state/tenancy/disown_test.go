package tenancy

import (
	"context"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
)

func TestTheNumberStaysWithTheDataAndIsRetiredWithIt(t *testing.T) {
	needRoot(t)
	r := newRig(t)
	r.admit("a", "srv/a")
	number := r.numbered("a")
	for _, want := range []string{r.path("srv/a"), ""} {
		got, err := r.Disown(t.Context(), "a", want == "") // The second call has no directory left to delete.
		check.NoError(t, err)
		check.Same(t, "the directory", got, Disowned{Dir: want})
	}
	check.Same(t, "the data", r.files("srv"), "a/one a/sub/two")
	check.NoError(t, r.settle("a", "srv/a"))
	check.Same(t, "the number", r.numbered("a"), number)

	check.NoError(t, r.disownA(true))
	check.Same(t, "what is left", r.files("srv")+r.files("state/tenants")+r.files("state/titles"), "")
	check.Same(t, "a retired number is given again", r.numbered("a") == number, false)
}

func TestADeletionSurvivesACrashAtEachStep(t *testing.T) {
	for steps, crashed := 0, true; crashed; steps++ {
		r := newRig(t)
		r.admit("a", "srv/a")
		r.admit("b", "srv/b")
		crashed = r.crashes(steps, func() error { return r.disownA(true) })
		want := "b/one b/sub/two"
		if left := r.files("srv/a"); left != "" {
			check.Same(t, "the data at the path", left, "one sub/two")
			want = "a/one a/sub/two " + want // What is still whole is kept, if the next call does not ask for it.
		}
		if stored, _ := r.load("a"); stored.Aside != "" {
			refused(t, r.settle("a", "srv/a"), "has not been finished")
		}
		check.NoError(t, r.disownA(false))
		check.Same(t, "what is left", r.files("srv"), want)
		check.NoError(t, r.settle("c", "srv/a"))
	}
}

func TestFinishingADeletionSparesWhatIsAtThePathByThen(t *testing.T) {
	r := newRig(t)
	r.admit("a", "srv/a")
	ctx, cancel := context.WithCancel(t.Context())
	r.stepDone = cancel
	_, err := r.Disown(ctx, "a", true)
	refused(t, err, "moved aside", "canceled")
	r.write("srv/a/restored", "")
	check.NoError(t, r.disownA(true))
	check.Same(t, "what is left", r.files("srv"), "a/restored")
}

func TestADirectoryThatIsGoneNeedsNoDeleting(t *testing.T) {
	r := newRig(t)
	r.admit("a", "srv/a")
	check.NoError(t, os.RemoveAll(r.path("srv/a")))
	check.NoError(t, r.disownA(true))
	check.Same(t, "the records", r.files("state/tenants"), "")
}

func TestWhatCannotBeDeletedSafelyIsLeftWhole(t *testing.T) {
	for why, arrange := range map[string]func(r *rig){
		"now leads to": func(r *rig) {
			check.NoError(r.t, os.Remove(r.path("link")))
			check.NoError(r.t, os.Symlink("other", r.path("link")))
		},
		"is a symbolic link": func(r *rig) {
			check.NoError(r.t, os.Rename(r.path("my srv/a"), r.path("my srv/moved")))
			check.NoError(r.t, os.Symlink("../other/a", r.path("my srv/a")))
		},
		"/a: unmount it":               func(r *rig) { r.bind("other/a", "my srv/a") },
		"/a/sub: unmount it":           func(r *rig) { r.bind("other/a", "my srv/a/sub") },
		"/a/one: unmount it":           func(r *rig) { r.bind("other/a/file", "my srv/a/one") },
		"mounted or unmounted since":   func(r *rig) { r.bind("other", "my srv") },
		"nothing says which directory": func(r *rig) { r.write("state/tenants/a.json", "{") },
		`the data directory of "b"`: func(r *rig) {
			check.NoError(r.t, os.RemoveAll(r.path("state/titles")))
			check.NoError(r.t, r.settle("b", "my srv/a/sub"))
		},
	} {
		t.Run(why, func(t *testing.T) {
			r := newRig(t)
			r.write("other/a/file", "")
			r.write("my srv/keep", "")
			check.NoError(t, os.Symlink("my srv", r.path("link")))
			r.admit("a", "link/a")
			arrange(r)
			before := r.files("my srv") + r.files("other")
			refused(t, r.disownA(true), why, "without --data")
			check.NoError(t, r.disownA(false))
			check.Same(t, "the files", r.files("my srv")+r.files("other"), before)
			titles, err := r.titlesOf("a")
			check.NoError(t, err)
			check.Same(t, "its titles", len(titles), 0)
		})
	}
}

func TestARefusedDeletionCanBeAskedForAgain(t *testing.T) {
	r := newRig(t)
	r.admit("a", "srv/a")
	r.bind("srv/a/sub", "srv/a/sub")
	refused(t, r.disownA(true), "unmount it")
	check.NoError(t, r.settle("a", "srv/a"))
	check.NoError(t, unix.Unmount(r.path("srv/a/sub"), unix.MNT_DETACH))
	check.NoError(t, r.disownA(true))
	check.Same(t, "what is left", r.files("srv"), "")
}
