package torture_test

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/cli/doctor"
	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/host"
)

const hidepid = "hidepid"

var buildConfined = sync.OnceValue(func() error { return testkit.Build("internal/dev/testkit/confined", false) })

// TestTortureConfined is the torture without each facility that holdfast can do without.
// Process tracking has the least evidence to spare, so most modes use it.
func TestTortureConfined(t *testing.T) {
	for seed, m := range []mode{
		{"root", host.TrackProcess, "docker"},
		{"root", host.TrackCgroup, "docker"},
		{"root", host.TrackProcess, "docker+leases"},
		{"root", host.TrackProcess, "capabilities"},
		{"user", host.TrackProcess, "leases"},
		{"root", host.TrackProcess, "ptrace"},
		{"root", host.TrackProcess, "netlink"},
		{"user", host.TrackProcess, "inet"},
		{"user", host.TrackProcess, "clone3"},
		{"user", host.TrackProcess, "inotify"},
		{"root", host.TrackCgroup, "priorities"},
		{"root", host.TrackProcess, "setuid+setfsuid+chown"},
		{"root", host.TrackProcess, "files"},
		{"user", host.TrackProcess, hidepid},
	} {
		t.Run(fmt.Sprintf("%s-%s-%s", m.who, m.tracking, strings.ReplaceAll(m.denied, "+", "-")), func(t *testing.T) {
			t.Parallel()
			if !testkit.Isolated() {
				testkit.NeedRoot(t)
				check.NoError(t, buildConfined())
			}
			if testkit.Isolate(t, fmt.Sprint("-confined-kills=", *confinedKills), "-binary="+*otherBinary) {
				m.torture(t, uint64(100+seed), *confinedKills)
			}
		})
	}
}

func (m mode) denies(name string) bool { return slices.Contains(strings.Split(m.denied, "+"), name) }

// changesUser reports whether the daemon can run a child as another user.
func (m mode) changesUser() bool {
	return m.who == "root" && !m.denies("capabilities") && !m.denies("setuid")
}

// confine returns what to run in place of binary.
func (m mode) confine(k *testkit.Kit, binary string) string {
	switch m.denied {
	case "":
		return binary
	case hidepid:
		// This /proc is the test's own.
		check.NoError(k.T, unix.Mount("", "/proc", "", unix.MS_REMOUNT, "hidepid=2"))
		return binary
	case "priorities":
		// The daemon then has a priority to change for the children of its callers.
		return k.Write("niced", fmt.Sprintf("#!/bin/sh\nexec nice -n 1 %s \"$@\"\n", shell.Quote(k.Confine(m.denied, binary))))
	}
	return k.Confine(m.denied, binary)
}

// checkDenied makes sure that the daemon does lack what the mode is meant to take away.
func (m mode) checkDenied(k *testkit.Kit) {
	if m.denied == "" {
		return
	}
	findings := testkit.Decode[doctor.Report](k.T, k.Run("doctor", "--json").Stdout).Findings
	for name, finding := range map[string]string{
		"docker": "descriptors", "leases": "leases", "capabilities": "signals", "ptrace": "pidfd-getfd", "netlink": "sock-diag", "inet": "inet",
		"clone3": "clone3", "inotify": "inotify", "priorities": "priorities", "setuid": "other-users", "files": "hole-punching", hidepid: "procfs",
	} {
		lacks := func(f doctor.Finding) bool { return f.Check == finding && strings.HasPrefix(f.Detail, "not available") }
		if m.denies(name) && !slices.ContainsFunc(findings, lacks) {
			k.T.Fatalf("doctor does not miss %s: %+v", finding, findings)
		}
	}
}
