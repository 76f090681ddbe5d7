package systemd_test

import (
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
)

func TestALauncherOfASocketUnitNeverAdoptsTheManager(t *testing.T) {
	m := newManager(t)
	m.Write(".config/systemd/user/app.socket", "[Socket]\nListenStream="+m.Path("app.sock")+"\n")
	m.Write(".config/systemd/user/app.service", "[Service]\nExecStart=/bin/sleep 1000\n")
	m.boot()
	result := m.Result(0, "ensure", "a", "--launcher", "--socket", "app.sock", "--", "systemctl", "--user", "start", "app.socket")
	check.Same(t, "managed", result.Managed, false)
	m.Expect(0, "stop", "a")
	m.systemctl("is-active", "app.socket")
}
