// Package compat_test builds each release from the repository's history, and
// has the binary under test take over what that one leaves.
package compat_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

const releasedVersion = "v0.0.0-released"

func TestMain(m *testing.M) { testkit.Main(m) }

// release is a released commit, whose binary is built when a test first needs it.
type release struct {
	commit string

	once sync.Once
	// missing is why the commit could not be read, and failed why it could not be built.
	missing, failed error
}

// listed is shared by all the tests, so that each release is built once.
var listed = sync.OnceValues(func() (all []*release, err error) {
	text, err := os.ReadFile("releases.txt")
	for line := range strings.Lines(string(text)) {
		if commit := strings.TrimSpace(line); commit != "" && commit[0] != '#' {
			all = append(all, &release{commit: commit})
		}
	}
	return all, err
})

// releases lists them all, oldest first.
func releases(t *testing.T) []*release {
	all, err := listed()
	check.NoError(t, err)
	if len(all) < 2 {
		t.Fatalf("releases.txt lists only %d of the releases", len(all))
	}
	return all
}

// eachRelease runs test for each release, in parallel.
func eachRelease(t *testing.T, test func(t *testing.T, k, old *testkit.Kit)) {
	t.Parallel()
	for _, r := range releases(t) {
		t.Run(r.name(), func(t *testing.T) {
			k := testkit.Parallel(t)
			test(t, k, r.on(k))
		})
	}
}

// eachReleaseAndMode is eachRelease under both kinds of tracking.
func eachReleaseAndMode(t *testing.T, test func(t *testing.T, k, old *testkit.Kit)) {
	t.Parallel()
	for _, r := range releases(t) {
		t.Run(r.name(), func(t *testing.T) {
			testkit.EachMode(t, func(t *testing.T, k *testkit.Kit) { test(t, k, r.on(k)) })
		})
	}
}

func (r *release) name() string { return r.commit[:7] }

// on returns a view of the Kit whose commands are the release's.
func (r *release) on(k *testkit.Kit) *testkit.Kit {
	k.T.Helper()
	git, tar := testkit.Need(k.T, "git"), testkit.Need(k.T, "tar")
	// This directory is removed when the tests end.
	source := filepath.Join(filepath.Dir(testkit.Binary()), r.name())
	binary := filepath.Join(source, "holdfast")
	r.once.Do(func() {
		r.missing = runIn("../..", git, "archive", "--prefix="+r.name()+"/", "-o", source+".tar", r.commit)
		if r.missing == nil {
			r.failed = build(tar, source, binary)
		}
	})
	if r.missing != nil {
		testkit.Skip(k.T, "the release is not in this checkout's history: "+r.missing.Error())
	}
	check.NoError(k.T, r.failed)
	return k.Using(binary)
}

func build(tar, source, binary string) error {
	if err := runIn(filepath.Dir(source), tar, "-xf", source+".tar"); err != nil {
		return err
	}
	// The variable has moved between releases, and the linker ignores a name that it does not find.
	const stamp = " -X github.com/holdfast/holdfast/internal/%s.stamped=" + releasedVersion
	flags := "-ldflags=-s -w" + fmt.Sprintf(stamp, "version") + fmt.Sprintf(stamp, "base/version")
	// With -trimpath, what is compiled in a temporary directory stays in the build cache.
	return runIn(source, "go", "build", "-trimpath", "-buildvcs=false", "-o", binary, flags, "./cmd/holdfast")
}

func runIn(dir, program string, args ...string) error {
	command := exec.Command(program, args...)
	command.Dir, command.Env = dir, append(os.Environ(), "CGO_ENABLED=0")
	if output, err := command.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", command, err, output)
	}
	return nil
}

// upgrade replaces the release's daemon with that of the binary under test,
// and calls between while there is none.
func upgrade(k *testkit.Kit, between func()) {
	k.T.Helper()
	check.Same(k.T, "the first daemon's version", k.Status().Daemon.Version, releasedVersion)
	k.Expect(0, "shutdown")
	between()
	k.Expect(0, "daemon", "--detach")
	if k.Status().Daemon.Version == releasedVersion {
		k.T.Fatal("the release's daemon still runs")
	}
}
