// Package testkit runs the real binary for tests, in scratch directories, and
// clears away every process and cgroup that it leaves.
package testkit

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"
)

const module = "github.com/holdfast/holdfast"

// bin holds the programs that Main built.
var bin string

// Main builds holdfast and the test child, and runs the tests. Call it from
// TestMain. Under the race detector, holdfast is built with it too.
func Main(m *testing.M) {
	os.Exit(func() int {
		if bin = os.Getenv(builtVariable); bin != "" {
			return m.Run()
		}
		var err error
		if bin, err = os.MkdirTemp("", "holdfast-bin-"); err == nil {
			defer os.RemoveAll(bin)
			err = os.Chmod(bin, 0o755) // other users run these too
		}
		if err == nil {
			err = Build("cmd/holdfast", raceDetector())
		}
		if err == nil {
			err = Build("internal/dev/testkit/child", false)
		}
		if err != nil {
			fmt.Fprintln(os.Stderr, err)
			return 1
		}
		return m.Run()
	}())
}

// builtVariable hands the programs on to a test that Isolate runs.
const builtVariable = "HOLDFAST_TEST_BIN"

// Isolate runs the calling test again in pid and mount namespaces of its own,
// passing on flags, and reports whether this is that second run. It needs root.
func Isolate(t *testing.T, flags ...string) (inside bool) {
	t.Helper()
	return isolate(t, "--pid", flags)
}

// IsolateNetwork is Isolate with a network namespace too, which has no way out.
func IsolateNetwork(t *testing.T, flags ...string) (inside bool) {
	t.Helper()
	return isolate(t, "-pn", flags)
}

// Isolated reports whether this is the second run that Isolate makes.
func Isolated() bool { return os.Getenv(builtVariable) != "" }

func isolate(t *testing.T, namespaces string, flags []string) (inside bool) {
	t.Helper()
	NeedRoot(t)
	if Isolated() {
		return true
	}
	// The shell is pid 1, and reaps orphans.
	args := []string{namespaces, "--fork", "--mount-proc", "--kill-child", "sh", "-c", `"$@"; exit`, "init",
		os.Args[0], "-test.v", "-test.timeout=0", "-test.run=^" + strings.ReplaceAll(t.Name(), "/", "$/^") + "$"}
	command := exec.Command(Need(t, "unshare"), append(args, flags...)...)
	command.Env = append(os.Environ(), builtVariable+"="+bin)
	output, err := command.CombinedOutput()
	if t.Logf("%s", output); err != nil {
		t.Fatal(err)
	}
	return false
}

// Build builds a main package of this module into the directory that a Kit has on its PATH.
func Build(pkg string, race bool) error {
	build := exec.Command("go", "build", fmt.Sprint("-race=", race), "-o", bin, module+"/"+pkg)
	if !race {
		build.Env = append(os.Environ(), "CGO_ENABLED=0")
	}
	if output, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("cannot build %s: %w\n%s", pkg, err, output)
	}
	return nil
}

func raceDetector() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// Binary is the path of the holdfast under test.
func Binary() string { return filepath.Join(bin, "holdfast") }

// Skip skips a test that this machine cannot run. Where HOLDFAST_TEST_STRICT is
// set, as in CI, it fails instead.
func Skip(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("HOLDFAST_TEST_STRICT") != "" {
		t.Fatal("may not skip: " + reason)
	}
	t.Skip(reason)
}

// Need returns the path of an outside program, or skips the test.
func Need(t testing.TB, program string) string {
	t.Helper()
	for _, name := range []string{program, "/usr/sbin/" + program} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	Skip(t, program+" is not installed")
	return ""
}

// PostgresBin returns the folder of PostgreSQL's server, which Debian keeps off the PATH, or skips the test.
func PostgresBin(t testing.TB) string {
	t.Helper()
	if servers, _ := filepath.Glob("/usr/lib/postgresql/*/bin/postgres"); len(servers) > 0 {
		return filepath.Dir(servers[len(servers)-1])
	}
	return filepath.Dir(Need(t, "postgres"))
}

// NeedRoot skips the test unless it runs as root.
func NeedRoot(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		Skip(t, "this test needs root")
	}
}

// Eventually waits for something that raises no event. Its deadline only keeps
// a broken test from hanging.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline, pause := time.Now().Add(time.Minute), time.Millisecond; !done(); pause = min(2*pause, 50*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
		time.Sleep(pause)
	}
}
