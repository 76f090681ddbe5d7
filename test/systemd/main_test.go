package systemd_test

import (
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/sys/proc"
)

const sandboxVariable = "HOLDFAST_TEST_SANDBOX"

// noSandbox is why the tests run on the bare machine, if they do.
var noSandbox error

// TestMain runs the tests again as pid 1 of private namespaces that look booted
// by systemd. Every process and mount in there ends with them, however they end.
func TestMain(m *testing.M) {
	if os.Getenv(sandboxVariable) != "" && os.Getpid() == 1 {
		noSandbox = furnishSandbox()
	} else if code, err := rerunInSandbox(); err != nil {
		noSandbox = err
	} else {
		os.Exit(code)
	}
	testkit.Main(m)
}

func rerunInSandbox() (code int, err error) {
	own, err := proc.OwnCgroup()
	if err == nil {
		err = proc.CheckCgroup(own, true)
	}
	if err != nil {
		return 0, err
	}
	cgroup := filepath.Join(own, "holdfast-test-"+rand.Text())
	if err := proc.MakeCgroup(cgroup); err != nil {
		return 0, err
	}
	defer func() {
		if err := proc.RemoveCgroup(cgroup); err != nil {
			fmt.Fprintf(os.Stderr, "cannot remove %s: %v\n", cgroup, err)
			code = 1
		}
	}()
	tests := exec.Command("/proc/self/exe", os.Args[1:]...)
	tests.Env, tests.Stdout, tests.Stderr = append(os.Environ(), sandboxVariable+"=1"), os.Stdout, os.Stderr
	tests.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWNS | unix.CLONE_NEWPID | unix.CLONE_NEWCGROUP}
	// An interrupt ends the tests, and this process stays to remove the cgroup.
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, unix.SIGINT, unix.SIGTERM)
	defer signal.Stop(signals)
	if err := startIn(cgroup, tests); err != nil {
		return 0, err
	}
	go func() {
		<-signals
		_ = tests.Process.Kill()
	}()
	if tests.Wait() != nil {
		return 1, nil
	}
	return 0, nil
}

func startIn(cgroup string, command *exec.Cmd) error {
	dir, err := os.Open(cgroup)
	if err != nil {
		return err
	}
	defer dir.Close()
	command.SysProcAttr.UseCgroupFD, command.SysProcAttr.CgroupFD = true, int(dir.Fd())
	return command.Start()
}

// furnishSandbox hides the machine's own managers, units and lingering.
func furnishSandbox() error {
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
		return err
	}
	for _, mount := range [][2]string{
		{"proc", "/proc"}, {"tmpfs", "/sys/fs/cgroup"}, {"cgroup2", "/sys/fs/cgroup"},
		{"tmpfs", "/run"}, {"tmpfs", "/etc/systemd"}, {"tmpfs", "/var/lib/systemd"},
	} {
		if err := unix.Mount(mount[0], mount[1], mount[0], 0, ""); err != nil {
			return fmt.Errorf("cannot mount %s: %w", mount[1], err)
		}
	}
	return os.MkdirAll("/run/systemd/system", 0o755)
}

func needSandbox(t *testing.T) {
	t.Helper()
	testkit.NeedRoot(t)
	testkit.Need(t, "systemctl")
	if noSandbox != nil {
		testkit.Skip(t, "no private namespaces here: "+noSandbox.Error())
	}
}
