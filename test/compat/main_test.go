// Package compat_test builds the last release from the repository's history, and
// has the binary under test take over what that one leaves.
package compat_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

const (
	releasedCommit  = "8ae70b79c7af936ae877e9505d2714bd67f5fe70"
	releasedVersion = "v0.0.0-released"
)

func TestMain(m *testing.M) { testkit.Main(m) }

var build struct {
	sync.Once
	missing, err error
}

// released returns a view of the Kit whose commands are the release's.
func released(k *testkit.Kit) *testkit.Kit {
	k.T.Helper()
	git, tar := testkit.Need(k.T, "git"), testkit.Need(k.T, "tar")
	// This directory is removed when the tests end.
	source := filepath.Join(filepath.Dir(testkit.Binary()), "released")
	binary := filepath.Join(source, "holdfast")
	build.Do(func() {
		if build.missing = runIn("../..", git, "archive", "--prefix=released/", "-o", source+".tar", releasedCommit); build.missing != nil {
			return
		}
		if build.err = runIn(filepath.Dir(source), tar, "-xf", source+".tar"); build.err == nil {
			build.err = runIn(source, "go", "build", "-buildvcs=false", "-o", binary,
				"-ldflags=-s -w -X github.com/holdfast/holdfast/internal/version.stamped="+releasedVersion, "./cmd/holdfast")
		}
	})
	if build.missing != nil {
		testkit.Skip(k.T, "the release is not in this checkout's history: "+build.missing.Error())
	}
	check.NoError(k.T, build.err)
	return k.Using(binary)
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
