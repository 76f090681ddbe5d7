package lifecycle_test

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

// idler is a test child that keeps its connections, on its socket or on a port.
func idler(k *testkit.Kit, network string, flags ...string) (option string, command []string) {
	if network == "tcp" {
		return " --port auto", k.Child(append(flags, "-hold", "-tcp", "127.0.0.1:{port}")...)
	}
	return "", k.Child(append(flags, "-hold")...)
}

func dial(result ipc.Result) (net.Conn, error) {
	if result.Address != "" {
		return net.Dial("tcp", result.Address)
	}
	return net.Dial("unix", result.Socket)
}

// connect ensures an ID until a connection has caught it up, however slow this test is.
func connect(k *testkit.Kit, ensure ...string) (conn net.Conn, result ipc.Result) {
	k.T.Helper()
	testkit.Eventually(k.T, "a connection is made", func() bool {
		var err error
		result = k.Result(0, ensure...)
		if conn, err = dial(result); err != nil {
			return false
		}
		k.T.Cleanup(func() { _ = conn.Close() })
		return k.Result(0, ensure...).Generation == result.Generation
	})
	return conn, result
}

// outlast returns once two IDs with this timeout have come and gone, one after the other.
func outlast(k *testkit.Kit, timeout string) {
	for range 2 {
		k.Expect(0, testkit.With("ensure clock --ready none --idle-timeout "+timeout, "sleep", "1000")...)
		k.Await("clock", ipc.StateDormant)
	}
}

func TestAConnectionKeepsAnIDUpUntilItsClientHasGone(t *testing.T) {
	for _, network := range []string{"unix", "tcp"} {
		for _, kind := range []string{"accepted", "queued", "half-closed"} {
			t.Run(network+"/"+kind, func(t *testing.T) {
				k := testkit.Parallel(t)
				option, command := idler(k, network)
				ensure := testkit.With("ensure a --restart always --idle-timeout 200ms"+option, command...)
				conn, result := connect(k, ensure...)
				if kind != "accepted" {
					// A frozen server neither accepts nor closes.
					freeze(t, result.PID)
				}
				switch kind {
				case "queued":
					queued, err := dial(result)
					check.NoError(t, errors.Join(err, conn.Close()))
					conn = queued
				case "half-closed":
					check.NoError(t, conn.(interface{ CloseWrite() error }).CloseWrite())
				}
				outlast(k, "200ms")
				check.Same(t, "the pid", k.Entry("a").PID, result.PID)

				check.NoError(t, conn.Close())
				entry := k.Await("a", ipc.StateDormant)
				check.Same(t, "the cause", entry.LastExit.Cause, "idle")
				check.Same(t, "the generation", entry.Generation, result.Generation)
				again := k.Result(0, "ensure", "a")
				check.Same(t, "resumed", again.Resumed, true)
			})
		}
	}
}

func TestAClientInAnotherNetworkNamespaceIsSeen(t *testing.T) {
	k := testkit.Parallel(t)
	testkit.NeedRoot(t)
	conn, result := connect(k, testkit.With("ensure a --idle-timeout 200ms", k.Child("-hold")...)...)
	output, err := os.Create(k.Path("answer"))
	check.NoError(t, err)
	defer output.Close()
	command := k.Command(testkit.Need(t, "unshare"), append([]string{"--net"}, k.Child("-dial", result.Socket)...)...)
	command.Stdout = output
	client := k.Begin(command)
	testkit.ReadPID(t, k.Path("answer"))
	check.NoError(t, conn.Close())
	outlast(k, "200ms")
	check.Same(t, "the pid", k.Entry("a").PID, result.PID)
	check.NoError(t, client.Kill())
	k.Await("a", ipc.StateDormant)
}

func TestAServerThatCannotBeSeenIsNotIdle(t *testing.T) {
	k := testkit.Parallel(t)
	testkit.NeedRoot(t)
	// It leaves its listener in a network namespace that no process is in.
	const server = `
import ctypes, os, socket, sys
libc, network, home = ctypes.CDLL(None), 0x40000000, os.open("/proc/self/ns/net", os.O_RDONLY)
assert libc.unshare(network) == 0
listener = socket.socket(socket.AF_UNIX)
assert libc.setns(home, network) == 0
listener.bind(sys.argv[1])
listener.listen()
while True: listener.accept()[0].close()`
	k.Expect(0, testkit.With("ensure a --idle-timeout 200ms", testkit.Need(t, "python3"), "-c", server, "{socket}")...)
	outlast(k, "200ms")
	check.Mentions(t, k.Await("a", ipc.StateReady).Detail, "cannot tell")
}

func TestABusyCheckAndADependentPutOffTheStop(t *testing.T) {
	k := testkit.Parallel(t)
	idles := []string{`idle_timeout = "100ms"`, fmt.Sprintf("cwd = %q", k.Scratch)}
	k.Write("work", "")
	k.Declare("db", k.Child(), idles...)
	k.Declare("app", k.Child(), append(idles, `requires = ["db"]`, `busy_check = "test -e work"`)...)
	k.Declare("typo", k.Child(), append(idles, `busy_check = "no-such-program"`)...)
	k.Expect(0, "ensure", "app")
	k.Expect(0, "ensure", "typo")
	k.KillDaemon()
	outlast(k, "100ms")
	check.Same(t, "signals", len(k.Noted("term")), 0)
	k.AwaitEvent("typo", "gave no answer")
	check.NoError(t, os.Remove(k.Path("work")))
	k.Await("db", ipc.StateDormant)
	check.Same(t, "the state of app", k.Entry("app").State, ipc.StateDormant)
}

func TestOurOwnChecksAreNoUse(t *testing.T) {
	k := testkit.Parallel(t)
	// Each check is connected for a good part of the time.
	health := "--health-check=check:timeout 0.1 " + strings.Join(k.Child("-dial"), " ") + ` "$HOLDFAST_SOCKET"; true`
	k.Expect(0, append([]string{health}, testkit.With("ensure a --idle-timeout 1s --health-interval 200ms --health-failures 1000", k.Child("-hold")...)...)...)
	check.Same(t, "the cause", k.Await("a", ipc.StateDormant).LastExit.Cause, "idle")
}

func TestPruneKeepsWhatIdlesUnlessItIsOld(t *testing.T) {
	k := testkit.Parallel(t)
	outlast(k, "10ms")
	k.Expect(3, "ensure", "job", "--", "true")
	check.Same(t, "a dry run", k.Expect(0, "prune", "--dry-run").Stdout, "job\n")
	check.Same(t, "a bare prune", k.Expect(0, "prune").Stdout, "job\n")
	check.Same(t, "the old ones", k.Expect(0, "prune", "--older-than", "1h").Stdout, "")
	check.Same(t, "the IDs left", len(k.Status().IDs), 1)
	check.Same(t, "the older ones", k.Expect(0, "prune", "--older-than", "1ms").Stdout, "clock\n")
	check.Same(t, "the IDs left", len(k.Status().IDs), 0)
}

// freeze returns when every thread of pid has stopped, which kill does not wait for.
func freeze(t *testing.T, pid int) {
	t.Helper()
	check.NoError(t, unix.Kill(pid, unix.SIGSTOP))
	testkit.Eventually(t, "every thread to stop", func() bool {
		threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", pid))
		check.NoError(t, err)
		return !slices.ContainsFunc(threads, func(thread string) bool {
			status, err := os.ReadFile(thread)
			return err != nil || !strings.Contains(string(status), "T (stopped)")
		})
	})
}

func TestTheBrakeOfADormantIDEndsThoughTheClockWasSetBack(t *testing.T) {
	k := testkit.Parallel(t)
	k.Expect(0, testkit.With("ensure a --idle-timeout 1h", k.Child()...)...)
	k.Expect(0, "stop", "a")
	k.KillDaemon()
	path := k.Dir.Join("ids", "a.json")
	stored, err := os.ReadFile(path)
	check.NoError(t, err)
	braked := regexp.MustCompile(`"ended": *"\d{4}`).ReplaceAll(stored, []byte(`"short_lives":5,"ended":"2200`))
	check.NoError(t, os.WriteFile(path, braked, 0o600))
	check.Same(t, "the short lives are stored", len(braked) > len(stored), true)
	testkit.Eventually(t, "it starts", func() bool { return k.Run("ensure", "a").Code == 0 })
}
