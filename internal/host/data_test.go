package host

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
)

func tenantRig(t *testing.T) (*rig, record.Launch) {
	t.Setenv("HOLDFAST_USERS_DIR", t.TempDir())
	return newRig(t), record.Launch{Spec: ipc.Spec{Command: []string{"true"}}, DataDir: filepath.Join(t.TempDir(), "app", "a")}
}

func TestADynamicLaunchIsTriedOutBeforeItIsSettledButNotSpawned(t *testing.T) {
	needRoot(t)
	r, launch := tenantRig(t)
	launch.DynamicUser = true
	launch.Environ = []byte("HOME=/root\x00USER=root\x00HOLDFAST_DATA_DIR=/elsewhere")
	early, err := r.Prepare("a", record.Life{}, launch)
	check.NoError(t, err)
	check.Same(t, "the directory is missing", isMissing(launch.DataDir), true)
	_, err = r.Spawn("a", record.Life{}, early)
	check.Mentions(t, errorText(err), "has no number")

	check.NoError(t, r.Settle("a", launch))
	command, err := r.Prepare("a", record.Life{}, launch)
	check.NoError(t, err)
	info, err := os.Stat(launch.DataDir)
	check.NoError(t, err)
	check.Same(t, "the owner", info.Sys().(*syscall.Stat_t).Uid, command.Credential.Uid)
	check.Same(t, "the group", command.Credential.Gid, command.Credential.Uid)
	check.Same(t, "other groups", len(command.Credential.Groups), 0)
	check.Same(t, "no new privileges", command.Traits.NoNewPrivs, true)
	check.Same(t, "the working directory", command.Dir, launch.DataDir)
	check.Mentions(t, strings.Join(command.Env, "\n"), "HOME="+launch.DataDir, "HOLDFAST_DATA_DIR="+launch.DataDir, "USER=holdfast-2", "LOGNAME=holdfast-2")

	data, err := r.Disown(t.Context(), "a", true)
	check.NoError(t, err)
	check.Same(t, "the directory", data.Dir, launch.DataDir)
	check.Same(t, "it is deleted", data.Deleted && isMissing(data.Dir), true)
}

func TestACallersDataDirectoryIsNotInherited(t *testing.T) {
	r, launch := tenantRig(t)
	launch.DataDir = ""
	launch.Environ = []byte("HOLDFAST_DATA_DIR=/elsewhere")
	command, err := r.Prepare("a", record.Life{}, launch)
	check.NoError(t, err)
	check.Same(t, "it is inherited", slices.Contains(command.Env, "HOLDFAST_DATA_DIR=/elsewhere"), false)
}

func TestOnlyPreStartCanDoWithoutItsWorkingDirectory(t *testing.T) {
	r, launch := tenantRig(t)
	parent := t.TempDir()
	launch.Cwd = filepath.Join(parent, "not", "yet")
	launch.PreStart = []string{"true"}
	for dataDir, want := range map[string]string{launch.DataDir: launch.DataDir, "": parent} {
		launch.DataDir = dataDir
		command, err := r.Prepare("a", record.Life{Preparing: true}, launch)
		check.NoError(t, err)
		check.Same(t, "where pre_start runs", command.Dir, want)
		_, err = r.Prepare("a", record.Life{}, launch)
		check.Mentions(t, errorText(err), "cannot use the working directory")
	}
}

func TestOnlyAMissingFileDoesNotExist(t *testing.T) {
	r, dir := newRig(t), t.TempDir()
	check.NoError(t, unix.Mkfifo(dir+"/fifo", 0)) // An open of this would hang.
	check.NoError(t, os.Symlink("loop", dir+"/loop"))
	check.NoError(t, os.Symlink("none", dir+"/dangling"))
	for name, want := range map[string]bool{"fifo": true, ".": true, "none": false, "none/below": false, "dangling": false} {
		exists, err := r.Exists(dir + "/" + name)
		check.NoError(t, err)
		check.Same(t, name, exists, want)
	}
	for name, cause := range map[string]string{"loop": "too many levels", "fifo/below": "not a directory"} {
		_, err := r.Exists(dir + "/" + name)
		check.Mentions(t, errorText(err), name, cause)
	}
}
