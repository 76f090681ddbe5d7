package gateway_test

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/user"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

func TestConnectPassesOnEachHalfClose(t *testing.T) {
	eachAddress(t, func(t *testing.T, r *rig, address string) {
		script, err := filepath.Abs("testdata/halves.py")
		check.NoError(t, err)
		r.declare([]string{testkit.Need(t, "python3"), script}, address)

		count := r.Command("holdfast", "connect", "app")
		count.Stdin = strings.NewReader("count\n" + strings.Repeat("\x00\xff", 1<<20))
		check.Same(t, "the reply", r.Begin(count).Wait(), testkit.Reply{Stdout: "2097152\n"})

		listen, in, out := r.converse(r.Command("holdfast", "connect", "app"))
		fmt.Fprintln(in, "listen")
		_, err = io.ReadAll(out)
		check.NoError(t, err)
		r.Status() // meanwhile it has looked whether the server is still there
		fmt.Fprint(in, "after the end")
		check.NoError(t, in.Close())
		check.Same(t, "the exit code", listen.Wait().Code, 0)
		testkit.Eventually(t, "the server has heard the rest", func() bool { return r.Read("heard") == "after the end" })

		// As under inetd, one socket is both stdin and stdout.
		pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
		check.NoError(t, err)
		ours, theirs := os.NewFile(uintptr(pair[0]), "ours"), os.NewFile(uintptr(pair[1]), "theirs")
		defer theirs.Close()
		joined := r.Command("holdfast", "connect", "app")
		joined.Stdin, joined.Stdout = theirs, theirs
		listen = r.Begin(joined)
		fmt.Fprintln(ours, "listen")
		_, err = io.ReadAll(ours)
		check.NoError(t, errors.Join(err, ours.Close()))
		check.Same(t, "the exit code on one socket", listen.Wait().Code, 0)

		leave, in, out := r.converse(r.Command("holdfast", "connect", "app"))
		fmt.Fprintln(in, "leave")
		check.Same(t, "the answer", r.line(out), "bye")
		check.Same(t, "the exit code, with stdin still open", leave.Wait().Code, 0)
	})
}

func TestConnectTakesACommandAndKeepsItAwake(t *testing.T) {
	r := newRig(t)
	r.app(`idle_timeout = "200ms"`)
	connect, in, out := r.converse(r.Command("holdfast", testkit.With("connect adhoc --idle-timeout 200ms", r.appPath())...))
	r.Await("adhoc", ipc.StateReady)
	r.outlast()
	fmt.Fprint(in, "GET / HTTP/1.0\r\n\r\n")
	reply, err := io.ReadAll(out)
	check.NoError(t, err)
	check.Mentions(t, string(reply), "200 OK", "adhoc ")
	check.Same(t, "the exit code", connect.Wait().Code, 0)
	r.Await("adhoc", ipc.StateDormant)
}

func TestConnectFailsAsEnsureDoes(t *testing.T) {
	k := testkit.Parallel(t)
	failed := k.Expect(3, testkit.With("connect broken", "sh", "-c", "echo why; exit 1")...)
	check.Mentions(t, failed.Stderr, "why")
	check.Same(t, "stdout", failed.Stdout, "")
	k.Expect(2, "connect", "unknown")
	k.Expect(0, testkit.With("ensure deaf --ready none", "sleep", "600")...)
	if reply := k.Run("connect", "deaf", "--timeout", "300ms"); reply.Code != 6 { // which a stalled daemon causes
		check.Same(t, "the exit code", reply.Code, 5)
		check.Mentions(t, reply.Stderr, "unreachable")
	}
}

func TestSSHThroughConnect(t *testing.T) {
	r := newRig(t)
	sshd := testkit.Need(t, "sshd")
	testkit.NeedRoot(t) // an ordinary user's account may not allow a login
	check.NoError(t, os.MkdirAll("/run/sshd", 0o755))
	for _, key := range []string{"host", "client"} {
		check.Same(t, "the exit of ssh-keygen", r.Begin(r.Command("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key)).Wait().Code, 0)
	}
	config := r.Write("sshd_config", fmt.Sprintf("HostKey %s\nAuthorizedKeysFile %s\nAuthenticationMethods publickey\nStrictModes no\nPidFile none\nForceCommand wc -c\n",
		r.Path("host"), r.Path("client.pub")))
	r.declare([]string{sshd, "-D", "-e", "-f", config, "-o", "ListenAddress=127.0.0.1:{port}"}, `port = "auto"`, `idle_timeout = "200ms"`)
	me, err := user.Current()
	check.NoError(t, err)
	r.Write("known_hosts", "alice "+r.Read("host.pub"))
	for range 2 {
		ssh := r.Command("ssh", "-F", "none", "-T", "-i", "client", "-o", "BatchMode=yes", "-o", "UserKnownHostsFile=known_hosts",
			"-o", "ProxyCommand=holdfast connect app@%h", me.Username+"@alice", "count")
		ssh.Stdin = strings.NewReader(strings.Repeat("x", 1<<20))
		reply := r.Begin(ssh).Wait()
		check.Same(t, "what ssh printed, with "+reply.Stderr, reply.Stdout, "1048576\n")
		r.Await("app@alice", ipc.StateDormant)
	}
}
