package systemd_test

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

// This is here for the sandbox, in which a mount cannot outlive the tests.
func TestDoctorKnowsBadFilesystems(t *testing.T) {
	t.Parallel()
	needSandbox(t)
	k := testkit.New(t)
	mount := func(kind, options string) string {
		dir := k.Path(kind)
		check.NoError(t, os.Mkdir(dir, 0o700))
		check.NoError(t, unix.Mount(kind, dir, kind, 0, options))
		t.Cleanup(func() { check.NoError(t, unix.Unmount(dir, unix.MNT_DETACH)) })
		return dir + "/state"
	}
	check.Mentions(t, k.Expect(1, "doctor", "--dir", mount("tmpfs", "size=64k")).Stdout, "do not survive a reboot", "less than 1 MiB is free")
	check.Mentions(t, k.Expect(0, "doctor", "--dir", mount("ramfs", "")).Stdout, "hole-punching   not available", "output grows without bound")
}
