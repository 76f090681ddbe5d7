package main_test

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/places"
	"github.com/holdfast/holdfast/internal/probe"
	"github.com/holdfast/holdfast/internal/testkit"
	"github.com/holdfast/holdfast/internal/unixsock"
	"github.com/holdfast/holdfast/ipc"
)

func TestBoundIsNotReadyUntilListen(t *testing.T) {
	k := parallelKit(t)
	ensure := k.Start(with("ensure a --json --socket s", k.Child("-listen-gate", k.Path("gate"))...)...)
	awaitFile(t, k.Path("s"))
	k.Expect(6, "ensure", "a", "--timeout", "300ms")
	k.Write("gate", "")
	same(t, "the pid that serves", servedBy(t, resultOf(t, ensure).Socket), k.Noted("start")[0])
}

func TestADeadSocketFileIsNotReady(t *testing.T) {
	k := parallelKit(t)
	listener, err := unixsock.Listen(k.Path("s"))
	noError(t, err)
	noError(t, listener.Close())
	testkit.Eventually(t, "no fork of the test has it", func() bool { _, err := probe.Bound(k.Path("s")); return err != nil })
	k.Expect(6, with("ensure a --socket s --timeout 200ms", k.Child("-bind-gate", k.Path("gate"))...)...)
	k.Write("gate", "")
	result := k.Result(0, "ensure", "a")
	same(t, "the pid that serves", servedBy(t, k.Path("s")), result.PID)
	same(t, "the number of starts", len(k.Noted("start")), 1)
}

func TestAStoppedChildWithAFullQueueIsNotDead(t *testing.T) {
	k := parallelKit(t)
	first := k.Result(0, with("ensure a", k.Child("-backlog", "1")...)...)
	noError(t, unix.Kill(first.PID, unix.SIGSTOP))
	testkit.Eventually(t, "the queue is full", func() bool {
		_, err := probe.Socket(first.Socket)
		return errors.Is(err, unix.EAGAIN)
	})
	blocked := k.Result(5, "ensure", "a")
	mentions(t, blocked.Message, "accept queue is full")
	same(t, "the state", k.Entry("a").State, ipc.StateUnreachable)

	noError(t, unix.Kill(first.PID, unix.SIGCONT))
	k.Await("a", ipc.StateReady)
	same(t, "the pid", k.Result(0, "ensure", "a").PID, first.PID)

	// A stopped child is woken to act on its stop signal.
	noError(t, unix.Kill(first.PID, unix.SIGSTOP))
	same(t, "its exit code", *k.Result(0, "stop", "a").Code, 0)
}

func TestASocketOfModeZeroIsNotDead(t *testing.T) {
	k := parallelKit(t).Unprivileged()
	first := k.Result(0, with("ensure a", k.Child()...)...)
	noError(t, os.Chmod(first.Socket, 0))
	mentions(t, k.Result(5, "ensure", "a").Message, "permission denied")
	mentions(t, k.Result(5, with("ensure b --socket "+first.Socket, k.Child()...)...).Message, "permission denied")
	noError(t, os.Chmod(first.Socket, 0o700))
	same(t, "the pid", k.Result(0, "ensure", "a").PID, first.PID)
	same(t, "the number of starts", len(k.Noted("start")), 1)
}

func TestADeletedSocketIsUnreachable(t *testing.T) {
	testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) {
		first := k.Result(0, with("ensure a", k.Child()...)...)
		noError(t, os.Remove(first.Socket))
		for range 2 {
			same(t, "the state", k.Entry("a").State, ipc.StateUnreachable)
			same(t, "the reason", k.Result(5, "ensure", "a").Reason, "unreachable")
			k.KillDaemon()
		}
		same(t, "the number of starts", len(k.Noted("start")), 1)
		k.Expect(0, "restart", "a")
		isGone(t, first.PID)
	})
}

func TestADeletedControlSocketComesBack(t *testing.T) {
	k := parallelKit(t)
	pid := k.Result(0, with("ensure a", k.Child()...)...).PID
	daemon := k.Status().Daemon.PID
	for range 2 {
		noError(t, os.Remove(k.Dir.Control()))
		same(t, "the pid", k.Result(0, "ensure", "a").PID, pid)
		same(t, "the daemon", k.Status().Daemon.PID, daemon)
	}
}

func TestAStrangersSocketIsUsedAndLeftAlone(t *testing.T) {
	k := parallelKit(t)
	listener, err := net.Listen("unix", k.Path("s"))
	noError(t, err)
	defer listener.Close()
	result := k.Result(0, with("ensure a --socket s", k.Child()...)...)
	if result.Managed || result.Spawned || result.PID != os.Getpid() {
		t.Errorf("got %+v", result)
	}
	k.Expect(0, "stop", "a")
	k.Expect(0, "prune", "a")
	_, err = probe.Socket(k.Path("s"))
	noError(t, err)
	same(t, "the number of starts", len(k.Noted("start")), 0)
}

func TestAStrangerThatListensAfterTheSpawnIsNotAdopted(t *testing.T) {
	testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) {
		ensure := k.Start(with("ensure a --json --socket s", k.Child("-bind-gate", k.Path("never"))...)...)
		child := k.AwaitNoted("start", 1)
		listener, err := net.Listen("unix", k.Path("s"))
		noError(t, err)
		defer listener.Close()
		result := resultOf(t, ensure)
		same(t, "the reason", result.Reason, "identity-mismatch")
		mentions(t, result.Message, fmt.Sprint("pid ", os.Getpid()))
		isGone(t, child)
	})
}

func TestAStrangersBoundSocketIsNotUnlinked(t *testing.T) {
	k := parallelKit(t)
	child := k.Child("-id", "stranger", "-socket", k.Path("s"), "-listen-gate", k.Path("gate"))
	stranger := k.Begin(k.Command(child[0], child[1:]...))
	awaitFile(t, k.Path("s"))
	k.Expect(5, with("ensure a --socket s", k.Child()...)...)
	k.Write("gate", "")
	testkit.Eventually(t, "it listens", func() bool { _, err := probe.Socket(k.Path("s")); return err == nil })
	same(t, "the pid that serves", servedBy(t, k.Path("s")), stranger.Pid)
}

func TestTCPReadiness(t *testing.T) {
	k := parallelKit(t)
	// An address of its own, so that no other test can be given the port.
	reserved, err := net.Listen("tcp", fmt.Sprintf("127.77.%d.%d:0", os.Getpid()>>8&255, os.Getpid()&255))
	noError(t, err)
	address := reserved.Addr().String()
	ensure := with("ensure web --ready tcp:"+address, k.Child("-tcp", address)...)
	same(t, "managed, with a stranger on the port", k.Result(0, ensure...).Managed, false)
	noError(t, reserved.Close())
	testkit.Eventually(t, "the port is free", func() bool { return probe.TCP(t.Context(), address) != nil })

	result := k.Result(0, ensure...)
	conn, err := net.Dial("tcp", address)
	noError(t, err)
	defer conn.Close()
	var pid int
	_, err = fmt.Fscan(conn, &pid)
	noError(t, err)
	same(t, "the pid that serves", pid, result.PID)
}

func TestALongStateDirectoryWorks(t *testing.T) {
	k := parallelKit(t)
	k.Dir = places.Dir(k.Path(strings.Repeat("long directory/", 12)))
	first := k.Result(0, with("ensure a", k.Child()...)...)
	if len(first.Socket) > unixsock.MaxPath {
		t.Fatalf("no client could use %s", first.Socket)
	}
	target, err := filepath.EvalSymlinks(first.Socket)
	noError(t, err)
	same(t, "where the socket is", filepath.Dir(target), k.Dir.SocketDir("a"))

	// The short name is only a link, and comes back if it is cleaned away.
	k.KillDaemon()
	noError(t, os.Remove(filepath.Dir(filepath.Dir(first.Socket))))
	same(t, "the pid that serves", servedBy(t, k.Result(0, "ensure", "a").Socket), first.PID)
}

func TestAwkwardIDsAreDistinctAndStayInside(t *testing.T) {
	k := parallelKit(t)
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
	same(t, "the number of processes", len(pids), len(ids))
	same(t, "spawned, for another spelling of é", k.Result(0, "ensure", strings.Repeat("e\u0301", 127)+"1").Spawned, false)

	k.KillDaemon()
	entries := k.Status().IDs
	same(t, "the number of IDs", len(entries), len(ids))
	for _, entry := range entries {
		if !pids[entry.PID] || filepath.Dir(entry.LockPath) != k.Dir.Join("locks") || !strings.HasPrefix(entry.Socket, k.Dir.Sockets()) {
			t.Errorf("%+v", entry)
		}
	}
}

func TestReadinessWithoutInotify(t *testing.T) {
	k := parallelKit(t)
	testkit.NeedRoot(t)
	// The limit is per user namespace, so this affects nobody else.
	k.Begin(k.Command(testkit.Need(t, "unshare"), "--user", "--map-root-user", "sh", "-c",
		"echo 0 >/proc/sys/user/max_inotify_instances && exec holdfast daemon"))
	awaitFile(t, k.Dir.Control())
	result := k.Result(0, with("ensure a", k.Child("-delay", "100ms")...)...)
	same(t, "the pid that serves", servedBy(t, result.Socket), result.PID)
	mentions(t, k.Expect(0, "events").Stdout, "inotify is not available")
}
