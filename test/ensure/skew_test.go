package ensure_test

import (
	"os/exec"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

func TestAnotherVersionWorksOrNamesBothAndNeverReplacesTheDaemon(t *testing.T) {
	k := testkit.Parallel(t)
	build := exec.Command("go", "build", "-o", k.Path("other"),
		"-ldflags=-s -w -X github.com/holdfast/holdfast/internal/base/version.stamped=v0.0.1-other", "../../cmd/holdfast")
	build.Env = append(build.Environ(), "CGO_ENABLED=0")
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	check.Same(t, "the other's exit code", k.Begin(k.Command(k.Path("other"), "daemon", "--detach")).Wait().Code, 0)
	before := *k.Status().Daemon
	check.Same(t, "the daemon's version", before.Version, "v0.0.1-other")
	k.Expect(0, testkit.With("ensure a", k.Child()...)...)
	ours := testkit.Decode[map[string]string](t, k.Expect(0, "version", "--json").Stdout)["version"]
	check.Mentions(t, k.Expect(2, "flow", "show", "no-such-run").Stderr, "v0.0.1-other", ours)
	check.Same(t, "the daemon", *k.Status().Daemon, before)
}
