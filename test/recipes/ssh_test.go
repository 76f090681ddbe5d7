package recipes_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/ipc"
)

// longestStateDir is the page's figure for how long a directory leaves ssh its 17 bytes.
const longestStateDir = 58

// withSSH gives the Kit a state directory of that length, an sshd as the ID "sshd",
// and the recipe, in which that server is the host "box".
func withSSH(t *testing.T, dirLength int) *testkit.Kit {
	k := testkit.Parallel(t)
	sshd := testkit.Need(t, "sshd")
	testkit.NeedRoot(t) // an ordinary user's account may not allow a login
	if len(k.Scratch)+2 > dirLength {
		testkit.Skip(t, "the path of TMPDIR is too long")
	}
	k.Dir = places.Dir(k.Path(strings.Repeat("d", dirLength-len(k.Scratch)-1)))
	check.NoError(t, os.MkdirAll("/run/sshd", 0o755))
	output(k, k.Command("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", "key"))
	install(k, "ssh.hcl", `"-N",`, fmt.Sprintf(`"-N", "-F", %q,`, k.Path("ssh_config")))

	address := testkit.FreeAddress(t)
	config := k.Write("sshd_config", fmt.Sprintf("ListenAddress %s\nHostKey %s\nAuthorizedKeysFile %[2]s.pub\n", address, k.Path("key"))+
		"AuthenticationMethods publickey\nStrictModes no\nPidFile none\nSubsystem sftp internal-sftp\n")
	k.Expect(0, "ensure", "sshd", "--ready", "tcp:"+address, "--", sshd, "-D", "-e", "-f", config)
	host, port, _ := strings.Cut(address, ":")
	k.Write("known_hosts", "box "+k.Read("key.pub"))
	k.Write("ssh_config", fmt.Sprintf("HostName %s\nPort %s\nHostKeyAlias box\nIdentityFile %s\nUserKnownHostsFile %s\n", host, port, k.Path("key"), k.Path("known_hosts")))
	return k
}

func TestSessionsShareOneSSHConnection(t *testing.T) {
	k := withSSH(t, longestStateDir)
	// These clients know no address and no key, and sftp runs no login shell.
	sessions := func() {
		var pending []*testkit.Pending
		for range 4 {
			pending = append(pending, k.Begin(k.Command("sh", "-c",
				`echo pwd | sftp -F none -o ProxyCommand=false -o ControlPath="$(holdfast ensure ssh@box)" -b - box`)))
		}
		for _, session := range pending {
			reply := session.Wait()
			check.Mentions(t, reply.Stdout+reply.Stderr, "Remote working directory: /")
		}
	}
	logins := func() int { return strings.Count(k.Expect(0, "logs", "sshd").Stdout, "Accepted publickey") }
	sessions()
	check.Same(t, "the number of logins", logins(), 1)

	// A killed master leaves its socket's file, which a new one would not replace.
	k.Kill(k.Entry("ssh@box").PID)
	k.Await("ssh@box", ipc.StateDormant)
	sessions()
	check.Same(t, "the number of logins", logins(), 2)
}

func TestSSHNeedsRoomInTheSocketsPath(t *testing.T) {
	k := withSSH(t, longestStateDir+1)
	check.Mentions(t, k.Expect(3, "ensure", "ssh@box").Stderr, "too long for Unix domain socket")
}
