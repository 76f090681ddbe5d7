package daemon

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/state/places"
)

func TestNetworkFilesystemsAreToldFromLocalOnes(t *testing.T) {
	for magic, want := range map[uint32]string{unix.NFS_SUPER_MAGIC: "NFS", unix.SMB2_SUPER_MAGIC: "SMB", unix.EXT4_SUPER_MAGIC: "", unix.TMPFS_MAGIC: ""} {
		if got := remoteKind(magic); got != want {
			t.Errorf("magic %#x is %q, want %q", magic, got, want)
		}
	}
}

func TestOthersCannotWriteToTheStateDirectory(t *testing.T) {
	dir := t.TempDir()
	if err := os.Chmod(dir, 0o777|os.ModeSticky); err != nil || PrepareDir(places.Dir(dir)) == nil {
		t.Errorf("a directory like /tmp was accepted (%v)", err)
	}
	if err := os.Chmod(dir, 0o777); err != nil || PrepareDir(places.Dir(dir)) != nil {
		t.Fatalf("an ordinary directory was refused (%v)", err)
	}
	if info, _ := os.Stat(dir); info.Mode().Perm() != 0o755 {
		t.Errorf("its mode is %v", info.Mode())
	}
}
