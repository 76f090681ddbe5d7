package lifecycle_test

import (
	"errors"
	"io/fs"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/ipc"
)

// withData declares the service app, whose instances have their data under srv.
func withData(k *testkit.Kit, command []string, lines ...string) {
	k.Declare("app", command, append(lines, `data_dir = "`+k.Path("srv")+`/${instance}"`)...)
}

func isThere(t *testing.T, path string) bool {
	_, err := os.Lstat(path)
	if !errors.Is(err, fs.ErrNotExist) {
		check.NoError(t, err)
	}
	return err == nil
}

func TestTheDataDecidesWhetherToResume(t *testing.T) {
	k := testkit.Parallel(t)
	withData(k, k.Child(), `resume_if_exists = "${data_dir}/session/json"`, `pre_start = "test ! -e fetch || touch session/json"`)
	resumes := func() bool {
		defer k.Expect(0, "stop", "app@a")
		return k.Result(0, "ensure", "app@a").Resumed
	}
	check.Same(t, "the first start", resumes(), false)
	check.Same(t, "one after a life that has saved nothing", resumes(), false)
	saved := k.Write("srv/a/session/json", "")
	k.Expect(0, "prune", "app@a")
	check.Same(t, "one after a prune", resumes(), true)
	check.NoError(t, os.Remove(saved))
	k.Write("srv/a/fetch", "")
	check.Same(t, "one whose pre_start has fetched it", resumes(), true)

	check.NoError(t, os.Remove(saved))
	check.NoError(t, os.Symlink("json", saved))
	starts := len(k.Noted("start"))
	check.Mentions(t, k.Expect(3, "ensure", "app@a").Stderr, "nothing was started", "symbolic links")
	check.Same(t, "the number of starts", len(k.Noted("start")), starts)
	check.Mentions(t, k.Expect(0, "status", "app@a").Stdout, k.Path("srv/a"))
	check.Same(t, "the directory of one that has never run", k.Entry("app@b").DataDir, k.Path("srv/b"))
}

func TestOnlyAnotherExecResumesAnExec(t *testing.T) {
	k := testkit.Parallel(t)
	k.Declare("app", k.Child())
	told := func() string {
		return k.Expect(0, "exec", "--wait", "app", "--", "sh", "-c", "printf $HOLDFAST_RESUME").Stdout
	}
	check.Same(t, "what the execs are told", told()+told(), "01")
	k.Await("app", ipc.StateDormant)
	check.Same(t, "the service's first start", k.Result(0, "ensure", "app").Resumed, false)
	k.Expect(0, "stop", "app")
	told()
	k.Await("app", ipc.StateDormant)
	check.Same(t, "its second", k.Result(0, "ensure", "app").Resumed, true)
}

func TestADisabledIDStaysDownAndItsOrderWaits(t *testing.T) {
	k := testkit.Parallel(t)
	k.Declare("app", k.Child(), `restart = "always"`)
	k.Expect(0, "ensure", "app@a")
	k.Expect(0, "disable", "app@a", "--reason", "unpaid\x1b[2J")
	check.Mentions(t, k.Expect(0, "disable", "app@new").Stderr, "never run")
	k.Expect(0, "prune")
	k.Expect(0, "prune", "app@new")
	k.KillDaemon()
	check.Mentions(t, k.Expect(0, "status", "--state", "disabled").Stdout, "app@a", "app@new", "dormant (disabled)")
	for _, id := range []string{"app@a", "app@new"} {
		check.Same(t, "the reason", k.Result(5, "ensure", id).Reason, "disabled")
		check.Same(t, "that of a restart", k.Result(5, "restart", id).Reason, "disabled")
		check.Same(t, "that of a command of its own", k.Result(5, "ensure", id, "--", "true").Reason, "disabled")
	}
	check.Same(t, "whether the reason can reach a terminal", strings.Contains(k.Expect(5, "ensure", "app@a").Stderr+k.Expect(0, "status", "app@a").Stdout, "\x1b"), false)
	check.Mentions(t, k.Expect(0, "start", "app@a").Stderr, "the order waits", "unpaid")
	k.Expect(0, "reload")
	check.Same(t, "the number of starts", len(k.Noted("start")), 1)

	k.Expect(0, "enable", "app@a")
	k.Await("app@a", ipc.StateReady)
	k.Expect(0, "enable", "app@new")
	check.Mentions(t, k.Expect(0, "enable", "app@new").Stderr, "was not disabled")
	check.Same(t, "the number of IDs", len(k.Status().IDs), 1)
}

func TestABackupOutlastsAnotherDisableACrashAndAnEnable(t *testing.T) {
	k := testkit.Parallel(t)
	withData(k, k.Child(), `env = { GATE = "`+k.Path("gate")+`" }`)
	k.Expect(0, "disable", "app@a")
	backup := k.Start("exec", "app@a", "--as-service", "--", "sh", "-c", `touch begun; until test -e "$GATE"; do sleep 0.01; done; echo "$PWD $HOLDFAST_DATA_DIR"`)
	testkit.Eventually(t, "the backup has begun", func() bool { return isThere(t, k.Path("srv/a/begun")) })
	k.KillDaemon()
	check.Mentions(t, k.Expect(0, "disable", "app@a").Stderr, "goes on")
	k.Expect(0, "enable", "app@a")
	check.Same(t, "the reason", k.Result(5, "ensure", "app@a").Reason, "held")
	k.Write("gate", "")
	check.Same(t, "where it ran", backup.Wait().Stdout, k.Path("srv/a")+" "+k.Path("srv/a")+"\n")
}

func TestAnExecAsTheServiceHasItsUserAndNothingOfTheCallers(t *testing.T) {
	testkit.NeedRoot(t)
	k := testkit.Parallel(t)
	withData(k, k.Child(), "dynamic_user = true")
	command := k.Command("holdfast", "exec", "app@a", "--as-service", "--", "sh", "-c",
		`test $(id -u) = $(stat -c %u .) && test $(id -u) != 0 && test "$(id -G)" = $(id -u) && grep -q 'NoNewPrivs:.1' /proc/self/status && echo "<$SECRET>"`)
	command.Env = append(command.Env, "SECRET=the caller's")
	check.Same(t, "what it prints", k.Begin(command).Wait().Stdout, "<>\n")
}

func TestAMemberOfTheAccessGroupCannotSuspendOrRemove(t *testing.T) {
	testkit.NeedRoot(t)
	k := testkit.Parallel(t)
	k.Declare("app", k.Child())
	k.Write("config/access.hcl", `access { group = "61001" }`)
	k.Expect(0, "ensure", "app")
	for _, verb := range []string{"disable", "enable", "remove"} {
		check.Mentions(t, k.As(61010, 61010, 61001).Run(verb, "app").Stderr, "access denied")
	}
	check.Same(t, "its state", k.Entry("app").State, ipc.StateReady)
}

func TestARemovalIsFinishedAfterACrashAndNeverUnderItsProcess(t *testing.T) {
	k := testkit.Parallel(t)
	withData(k, k.Child("-exit-gate", k.Path("gate")), `kill_grace = "1h"`, `restart = "always"`)
	k.Expect(0, "ensure", "app@a")
	data := k.Write("srv/a/data", "")
	removing := k.Start("remove", "app@a", "--data")
	k.AwaitNoted("term", 1)
	k.Kill(removing.Pid)
	k.KillDaemon()
	check.Same(t, "the reason", k.Result(5, "ensure", "app@a").Reason, "removing")
	check.Same(t, "that of a start", k.Result(5, "start", "app@a").Reason, "removing")
	check.Same(t, "that of an exec", k.Result(5, "exec", "app@a", "--", "true").Reason, "removing")
	check.Mentions(t, k.Run("enable", "app@a").Stderr, "is being removed")
	check.Same(t, "whether its data is there", isThere(t, data), true)

	k.Write("gate", "")
	testkit.Eventually(t, "it is forgotten", func() bool { return len(k.Status().IDs) == 0 })
	check.Same(t, "whether its directory is there", isThere(t, k.Path("srv/a")), false)
	again := k.Result(0, "ensure", "app@a")
	check.Same(t, "the next generation", again.Generation, 1)
	check.Same(t, "whether that resumes", again.Resumed, false)
}

func TestWhatARemovalLeaves(t *testing.T) {
	k := testkit.Parallel(t)
	withData(k, k.Child())
	check.Mentions(t, k.Expect(0, "remove", "app@never").Stderr, "nothing to remove")
	foreign := k.Write("srv/foreign/data", "")
	check.Mentions(t, k.Expect(0, "remove", "app@foreign", "--data").Stderr, "no data directory is on record")
	check.Same(t, "whether a directory that is not on record is there", isThere(t, foreign), true)

	k.Expect(0, "ensure", "app@a")
	data := k.Write("srv/a/data", "")
	k.Expect(0, "stop", "app@a")
	lock, err := os.Open(k.Dir.Lock("app@a"))
	check.NoError(t, err)
	defer lock.Close()
	check.NoError(t, unix.Flock(int(lock.Fd()), unix.LOCK_EX))
	check.Same(t, "the reason", k.Result(5, "remove", "app@a", "--data").Reason, "locked")
	check.Mentions(t, k.Expect(0, "status", "app@a").Stdout, "removing", k.Dir.Lock("app@a"))
	k.Expect(5, "remove", "app@a") // which takes back the deletion
	check.NoError(t, unix.Flock(int(lock.Fd()), unix.LOCK_UN))
	testkit.Eventually(t, "it is forgotten", func() bool { return len(k.Status().IDs) == 0 })
	check.Same(t, "whether its data is there", isThere(t, data), true)
}

func TestSharedDataIsNotDeletedUnderAnotherHostsProcess(t *testing.T) {
	a, b, server := testkit.Parallel(t), testkit.New(t), testkit.NewEtcd(t)
	testkit.StartEtcd(t, server, etcd.Config{})
	for name, host := range map[string]*testkit.Kit{"a": a, "b": b} {
		host.Join(server.URL, name).Declare("app", a.Child(), `scope = "fleet"`, `storage = "shared"`, `data_dir = "`+a.Path("srv")+`/${instance}"`)
	}
	a.Expect(0, "ensure", "app@x")
	data := a.Write("srv/x/data", "")
	a.Expect(0, "stop", "app@x")
	b.Expect(0, "ensure", "app@x")
	check.Same(t, "the host", a.Result(5, "remove", "app@x", "--data").Host, "b")
	check.Same(t, "whether the removal goes on", a.Entry("app@x").Removing, false)
	check.Same(t, "whether its data is there", isThere(t, data), true)
}
