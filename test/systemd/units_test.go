package systemd_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/golden"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/systemd"
)

const packagedBinary = "/usr/bin/holdfast"

func TestPackagedUnitsAreCurrent(t *testing.T) {
	for _, manager := range []string{"system", "user"} {
		service, socket, err := systemd.Installation{User: manager == "user", Binary: packagedBinary}.Units()
		check.NoError(t, err)
		golden.Check(t, "../../packaging/systemd/"+manager+"/holdfast.service", service)
		golden.Check(t, "../../packaging/systemd/"+manager+"/holdfast.socket", socket)
	}
}

func TestUnitsRefuseWhatSystemdCannotTake(t *testing.T) {
	for want, installation := range map[string]systemd.Installation{
		"binary is missing":     {},
		"not an absolute path":  {Binary: "holdfast"},
		"no control characters": {Binary: packagedBinary, Config: "/a\nExecStart=/bin/sh"},
		"in UTF-8":              {Binary: packagedBinary, Dir: "/\xff"},
		"shorter symlink":       {Binary: packagedBinary, Dir: "/" + strings.Repeat("x", 100)},
	} {
		if _, _, err := installation.Units(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want %q", installation, err, want)
		}
	}
}

func TestSystemdAcceptsTheUnits(t *testing.T) {
	t.Parallel()
	for _, manager := range []string{"system", "user"} {
		t.Run(manager, func(t *testing.T) {
			m := newManager(t)
			copyPackaged(m.Kit, manager, "packaged")
			verify(m.Kit, "--"+manager, m.Path("packaged"))

			args := []string{"systemd", "install", "--unit-dir", m.Path("installed")}
			if manager == "user" {
				args = append(args, "--user")
			}
			m.Expect(0, args...)
			verify(m.Kit, "--"+manager, m.Path("installed"))
		})
	}
}

// verify also fails for a warning, such as of an unknown key.
func verify(k *testkit.Kit, manager, dir string) {
	k.T.Helper()
	analyze := testkit.Need(k.T, "systemd-analyze")
	units, err := filepath.Glob(dir + "/holdfast*[^d]") // not the directories of drop-ins
	check.NoError(k.T, err)
	reply := k.Begin(k.Command(analyze, append([]string{"verify", manager, "--man=no"}, units...)...)).Wait()
	if reply.Code != 0 || strings.Contains(reply.Stderr, "holdfast") {
		k.T.Errorf("systemd-analyze verify: %+v", reply)
	}
}

func TestInstallKeepsUnitsOfOthers(t *testing.T) {
	t.Parallel()
	k := testkit.New(t)
	install := []string{"systemd", "install", "--user", "--json"}
	k.Expect(0, install...)
	check.Mentions(t, k.Expect(0, install...).Stdout, k.Path(".config/systemd/user/holdfast.socket"), `"systemctl --user daemon-reload"`)

	own := k.Write(".config/systemd/user/holdfast.socket", "[Socket]\n")
	check.Mentions(t, k.Expect(2, install...).Stderr, own, "--force")
	check.NoError(t, os.Remove(own))
	check.NoError(t, os.Symlink(os.DevNull, own))
	check.Mentions(t, k.Expect(2, install...).Stderr, "masked")

	k.Expect(0, append(install, "--force")...)
	if info, err := os.Lstat(own); err != nil || info.Mode() != 0o644 {
		t.Errorf("the unit is %v, %v", info, err)
	}
}

func TestInstallWithoutRootNamesTheFix(t *testing.T) {
	t.Parallel()
	k := testkit.New(t).Unprivileged()
	check.NoError(t, os.Mkdir(k.Path("units"), 0o555))
	check.Mentions(t, k.Expect(1, "systemd", "install", "--unit-dir", k.Path("units")).Stderr, "as root, or add --user")
}
