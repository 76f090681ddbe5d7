package confine

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
)

// These tell a run of the test binary to confine itself, and that it has.
const (
	wantedVariable   = "HOLDFAST_TEST_CONFINE"
	confinedVariable = "HOLDFAST_TEST_CONFINED"
)

// Test runs the calling test again under a profile, or with "" under none, and
// reports whether this is that run. It is pid 1 of pid and mount namespaces of its
// own, so it may reap any child, sees no other test's, and leaves nothing behind.
// Its /proc has the options, such as "hidepid=ptraceable". It needs root.
func Test(t *testing.T, profile, procOptions string) (inside bool) {
	t.Helper()
	switch {
	case os.Getenv(confinedVariable) != "", os.Getenv(wantedVariable) != "" && profile == "":
		return true
	case os.Getenv(wantedVariable) != "":
		t.Fatal(Exec(profile, os.Args, append(os.Environ(), confinedVariable+"=1")))
	case os.Geteuid() != 0 && os.Getenv("HOLDFAST_TEST_STRICT") == "":
		t.Skip("this test needs root")
	}
	t.Parallel()
	pattern := "^" + strings.ReplaceAll(regexp.QuoteMeta(t.Name()), "/", "$/^") + "$"
	script := fmt.Sprintf(`mount -t proc -o rw,%s proc /proc && exec "$@"`, procOptions)
	command := exec.Command("unshare", "--pid", "--mount", "--fork", "--kill-child", "sh", "-c", script, "sh",
		os.Args[0], "-test.v", "-test.timeout=5m", "-test.run="+pattern)
	command.Env = append(os.Environ(), wantedVariable+"=1")
	output, err := command.CombinedOutput()
	if err != nil || !strings.Contains(string(output), "--- PASS: "+t.Name()+" ") {
		t.Errorf("under %q: %v\n%s", profile, err, output)
	}
	return false
}
