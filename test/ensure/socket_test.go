package ensure_test

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/internal/sys/unixsock"
	"github.com/holdfast/holdfast/ipc"
)

func TestBoundIsNotReadyUntilListen(t *testing.T) {
	k := testkit.Parallel(t)
	ensure := k.Start(testkit.With("ensure a --json --socket s", k.Child("-listen-gate", k.Path("gate"))...)...)
	testkit.AwaitFile(t, k.Path("s"))
	k.Expect(6, "ensure", "a", "--timeout", "300ms")
	k.Write("gate", "")
	check.Same(t, "the pid that serves", testkit.ServedBy(t, testkit.ResultOf(t, ensure).Socket), k.Noted("start")[0])
}

func TestADeadSocketFileIsNotReady(t *testing.T) {
	k := testkit.Parallel(t)
	listener, err := unixsock.Listen(k.Path("s"))
	check.NoError(t, err)
	check.NoError(t, listener.Close())
	testkit.Eventually(t, "no fork of the test has it", func() bool { _, err := probe.Bound(k.Path("s")); return err != nil })
	k.Expect(6, testkit.With("ensure a --socket s --timeout 200ms", k.Child("-bind-gate", k.Path("gate"))...)...)
	k.Write("gate", "")
	result := k.Result(0, "ensure", "a")
	check.Same(t, "the pid that serves", testkit.ServedBy(t, k.Path("s")), result.PID)
	check.Same(t, "the number of starts", len(k.Noted("start")), 1)
}

func TestAStoppedChildWithAFullQueueIsNotDead(t *testing.T) {
	k := testkit.Parallel(t)
	first := k.Result(0, testkit.With("ensure a", k.Child("-backlog", "1")...)...)
	check.NoError(t, unix.Kill(first.PID, unix.SIGSTOP))
	testkit.Eventually(t, "the queue is full", func() bool {
		_, err := probe.Socket(first.Socket)
		return errors.Is(err, unix.EAGAIN)
	})
	blocked := k.Result(5, "ensure", "a")
	check.Mentions(t, blocked.Message, "accept queue is full")
	check.Same(t, "the state", k.Entry("a").State, ipc.StateUnreachable)

	check.NoError(t, unix.Kill(first.PID, unix.SIGCONT))
	k.Await("a", ipc.StateReady)
	check.Same(t, "the pid", k.Result(0, "ensure", "a").PID, first.PID)

	// A stopped child is woken to act on its stop signal.
	check.NoError(t, unix.Kill(first.PID, unix.SIGSTOP))
	check.Same(t, "its exit code", *k.Result(0, "stop", "a").Code, 0)
}

func TestASocketOfModeZeroIsNotDead(t *testing.T) {
	k := testkit.Parallel(t).Unprivileged()
	first := k.Result(0, testkit.With("ensure a", k.Child()...)...)
	check.NoError(t, os.Chmod(first.Socket, 0))
	check.Mentions(t, k.Result(5, "ensure", "a").Message, "permission denied")
	check.Mentions(t, k.Result(5, testkit.With("ensure b --socket "+first.Socket, k.Child()...)...).Message, "permission denied")
	check.NoError(t, os.Chmod(first.Socket, 0o700))
	check.Same(t, "the pid", k.Result(0, "ensure", "a").PID, first.PID)
	check.Same(t, "the number of starts", len(k.Noted("start")), 1)
}

func TestADeletedSocketIsUnreachable(t *testing.T) {
	testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) {
		first := k.Result(0, testkit.With("ensure a", k.Child()...)...)
		check.NoError(t, os.Remove(first.Socket))
		for range 2 {
			check.Same(t, "the state", k.Entry("a").State, ipc.StateUnreachable)
			check.Same(t, "the reason", k.Result(5, "ensure", "a").Reason, "unreachable")
			k.KillDaemon()
		}
		check.Same(t, "the number of starts", len(k.Noted("start")), 1)
		k.Expect(0, "restart", "a")
		testkit.IsGone(t, first.PID)
	})
}

func TestADeletedControlSocketComesBack(t *testing.T) {
	k := testkit.Parallel(t)
	pid := k.Result(0, testkit.With("ensure a", k.Child()...)...).PID
	daemon := k.Status().Daemon.PID
	for range 2 {
		check.NoError(t, os.Remove(k.Dir.Control()))
		check.Same(t, "the pid", k.Result(0, "ensure", "a").PID, pid)
		check.Same(t, "the daemon", k.Status().Daemon.PID, daemon)
	}
}

func TestAStrangersSocketIsUsedAndLeftAlone(t *testing.T) {
	k := testkit.Parallel(t)
	listener, err := net.Listen("unix", k.Path("s"))
	check.NoError(t, err)
	defer listener.Close()
	result := k.Result(0, testkit.With("ensure a --socket s", k.Child()...)...)
	if result.Managed || result.Spawned || result.PID != os.Getpid() {
		t.Errorf("got %+v", result)
	}
	k.Expect(0, "stop", "a")
	k.Expect(0, "prune", "a")
	_, err = probe.Socket(k.Path("s"))
	check.NoError(t, err)
	check.Same(t, "the number of starts", len(k.Noted("start")), 0)
}

func TestAStrangerThatListensAfterTheSpawnIsNotAdopted(t *testing.T) {
	testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) {
		ensure := k.Start(testkit.With("ensure a --json --socket s", k.Child("-bind-gate", k.Path("never"))...)...)
		child := k.AwaitNoted("start", 1)
		listener, err := net.Listen("unix", k.Path("s"))
		check.NoError(t, err)
		defer listener.Close()
		result := testkit.ResultOf(t, ensure)
		check.Same(t, "the reason", result.Reason, "identity-mismatch")
		check.Mentions(t, result.Message, fmt.Sprint("pid ", os.Getpid()))
		testkit.IsGone(t, child)
	})
}

func TestAStrangersBoundSocketIsNotUnlinked(t *testing.T) {
	k := testkit.Parallel(t)
	child := k.Child("-id", "stranger", "-socket", k.Path("s"), "-listen-gate", k.Path("gate"))
	stranger := k.Begin(k.Command(child[0], child[1:]...))
	testkit.AwaitFile(t, k.Path("s"))
	k.Expect(5, testkit.With("ensure a --socket s", k.Child()...)...)
	k.Write("gate", "")
	testkit.Eventually(t, "it listens", func() bool { _, err := probe.Socket(k.Path("s")); return err == nil })
	check.Same(t, "the pid that serves", testkit.ServedBy(t, k.Path("s")), stranger.Pid)
}

func TestTCPReadiness(t *testing.T) {
	k := testkit.Parallel(t)
	// An address of its own, so that no other test can be given the port.
	reserved, err := net.Listen("tcp", fmt.Sprintf("127.77.%d.%d:0", os.Getpid()>>8&255, os.Getpid()&255))
	check.NoError(t, err)
	address := reserved.Addr().String()
	ensure := testkit.With("ensure web --ready tcp:"+address, k.Child("-tcp", address)...)
	check.Same(t, "managed, with a stranger on the port", k.Result(0, ensure...).Managed, false)
	check.Mentions(t, k.Expect(0, ensure...).Stderr, "warning", fmt.Sprint("pid ", os.Getpid()))
	check.NoError(t, reserved.Close())
	testkit.Eventually(t, "the port is free", func() bool { _, _, err := probe.TCP(t.Context(), address); return err != nil })

	result := k.Result(0, ensure...)
	conn, err := net.Dial("tcp", address)
	check.NoError(t, err)
	defer conn.Close()
	var pid int
	_, err = fmt.Fscan(conn, &pid)
	check.NoError(t, err)
	check.Same(t, "the pid that serves", pid, result.PID)
}

func TestALongStateDirectoryWorks(t *testing.T) {
	k := testkit.Parallel(t)
	k.Dir = places.Dir(k.Path(strings.Repeat("long directory/", 12)))
	first := k.Result(0, testkit.With("ensure a", k.Child()...)...)
	if len(first.Socket) > unixsock.MaxPath {
		t.Fatalf("no client could use %s", first.Socket)
	}
	target, err := filepath.EvalSymlinks(first.Socket)
	check.NoError(t, err)
	check.Same(t, "where the socket is", filepath.Dir(target), k.Dir.SocketDir("a"))

	// The short name is only a link, and comes back if it is cleaned away.
	k.KillDaemon()
	check.NoError(t, os.Remove(filepath.Dir(filepath.Dir(first.Socket))))
	check.Same(t, "the pid that serves", testkit.ServedBy(t, k.Result(0, "ensure", "a").Socket), first.PID)
}

func TestAwkwardIDsAreDistinctAndStayInside(t *testing.T) {
	k := testkit.Parallel(t)
	long := strings.Repeat("é", 127)
	ids := []string{"a/b", "a_b", "a%2Fb", "..", ".", "../../x", "a.lock", "A", "a", "-a", "lsp@/home/me/my project", "$(x)'", long + "1", long + "2"}
	pids := map[int]bool{}
	for _, id := range ids {
		args := append([]string{"ensure", id, "--"}, k.Child()...)
		if strings.HasPrefix(id, "-") {
			args = append([]string{"ensure", "--"}, args[1:]...)
		}
		pids[k.Result(0, args...).PID] = true
	}
	check.Same(t, "the number of processes", len(pids), len(ids))
	check.Same(t, "spawned, for another spelling of é", k.Result(0, "ensure", strings.Repeat("e\u0301", 127)+"1").Spawned, false)

	k.KillDaemon()
	entries := k.Status().IDs
	check.Same(t, "the number of IDs", len(entries), len(ids))
	for _, entry := range entries {
		if !pids[entry.PID] || filepath.Dir(entry.LockPath) != k.Dir.Join("locks") || !strings.HasPrefix(entry.Socket, k.Dir.Sockets()) {
			t.Errorf("%+v", entry)
		}
	}
}

func TestReadinessWithoutInotify(t *testing.T) {
	k := testkit.Parallel(t)
	testkit.NeedRoot(t)
	// The limit is per user namespace, so this affects nobody else.
	k.Begin(k.Command(testkit.Need(t, "unshare"), "--user", "--map-root-user", "sh", "-c",
		"echo 0 >/proc/sys/user/max_inotify_instances && exec holdfast daemon"))
	testkit.AwaitFile(t, k.Dir.Control())
	result := k.Result(0, testkit.With("ensure a", k.Child("-delay", "100ms")...)...)
	check.Same(t, "the pid that serves", testkit.ServedBy(t, result.Socket), result.PID)
	check.Mentions(t, k.Expect(0, "events").Stdout, "inotify is not available")
}
