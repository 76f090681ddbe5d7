package doctor

import (
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/cli/systemctl"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// What a script can bring about is in test/scripts/testdata/doctor.txtar.

func expect(t *testing.T, finding Finding, verdict Verdict, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if finding.Verdict != verdict || !strings.Contains(finding.Detail+" "+finding.Fix, part) {
			t.Errorf("got %+v, want %s with %q", finding, verdict, part)
		}
	}
}

func TestVersionSkewNamesBothAndTheRestart(t *testing.T) {
	e := exam{Subject: Subject{Version: "v2.0.0"}}
	expect(t, e.version(ipc.Daemon{Version: "v1.0.0"}), Warning, "v1.0.0", "v2.0.0", "holdfast shutdown")
	e.unit = &systemctl.Unit{Manager: systemctl.User}
	expect(t, e.version(ipc.Daemon{Version: "v1.0.0"}), Warning, "systemctl --user restart holdfast.service")
}

func TestDaemonThatHoldsItsLockAndDoesNotAnswer(t *testing.T) {
	e := exam{Subject: Subject{Dir: places.Dir(t.TempDir())}}
	lock, err := proc.OpenWitness(e.Dir.DaemonLock())
	if err != nil {
		t.Fatal(err)
	}
	defer lock.Close()
	expect(t, e.daemon(), Broken, "does not answer")
}
