package fleet_test

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/realetcd"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/ipc"
)

// pair is two hosts on one etcd, whose children share a's private locks.
type pair struct {
	*testing.T
	server *realetcd.Server
	client *etcd.Client
	a, b   *testkit.Kit
}

// brisk makes a host silent in a second. Under load it may seem so while it
// lives, so a test that needs it alive does without, or waits.
const brisk = `heartbeat = "200ms"`

func newPair(t *testing.T, lines ...string) pair {
	t.Parallel()
	p := pair{T: t, server: testkit.NewEtcd(t)}
	p.client = testkit.StartEtcd(t, p.server, etcd.Config{})
	p.a = testkit.New(t).Join(p.server.URL, "a", append(lines, `gateway = "http://127.0.0.1:1"`)...)
	p.b = testkit.New(t).Join(p.server.URL, "b", lines...)
	return p
}

func (p pair) ensure(id string) []string {
	return testkit.With("ensure "+id+" --scope fleet", p.a.Child()...)
}

// await ensures the ID on a host until the outcome or reason is the one wanted.
func (p pair) await(k *testkit.Kit, id, want string) (result ipc.Result) {
	p.Helper()
	testkit.Eventually(p, id+" is "+want, func() bool {
		result = testkit.ResultOf(p, k.Start(append([]string{"--json"}, p.ensure(id)...)...))
		return string(result.Outcome) == want || result.Reason == want
	})
	return result
}

func status(k *testkit.Kit) fleet.Status {
	return testkit.Decode[fleet.Status](k.T, k.Expect(0, "fleet", "status", "--json").Stdout)
}

func metrics(k *testkit.Kit) string {
	body, err := k.Client().Open(k.T.Context(), http.MethodGet, "/metrics", nil, nil)
	check.NoError(k.T, err)
	defer body.Close()
	page, err := io.ReadAll(body)
	check.NoError(k.T, err)
	return string(page)
}

const patient = `heartbeat = "30s"`

func TestTheFirstHostThatIsAskedGetsTheID(t *testing.T) {
	p := newPair(t, patient)
	first := p.a.Result(0, p.ensure("x")...)
	check.Same(t, "the scope", p.a.Entry("x").Scope, "fleet")
	for _, args := range [][]string{p.ensure("x"), testkit.With("exec x --scope fleet", "true"), testkit.With("exec x --scope fleet --wait=50ms", "true")} {
		got := p.b.Result(5, args...)
		check.Same(t, "the answer", fmt.Sprint([]string{got.Reason, got.Host, got.Gateway}), "[elsewhere a http://127.0.0.1:1]")
	}
	check.Same(t, "the IDs that b lists", len(p.b.Status().IDs), 0)
	check.Mentions(t, p.b.Expect(0, "fleet", "status").Stdout, "a     alive  1", "x   a")
	p.b.Expect(0, "doctor")
	p.a.Expect(0, "stop", "x")
	told := p.b.Expect(0, testkit.With("exec x --scope fleet", "printenv", "HOLDFAST_GENERATION")...).Stdout
	check.Same(t, "the generation rises", testkit.Decode[uint64](t, told) > first.Generation, true)

	var racers []*testkit.Pending
	for range 8 {
		racers = append(racers, p.a.Start(p.ensure("raced")...), p.b.Start(p.ensure("raced")...))
	}
	codes := map[int]int{}
	for _, racer := range racers {
		codes[racer.Wait().Code]++
	}
	check.Same(t, "the exit codes", fmt.Sprint(codes), "map[0:8 5:8]")
}

func TestAServicesScopeHoldsForEveryCaller(t *testing.T) {
	p := newPair(t, patient)
	for _, k := range []*testkit.Kit{p.a, p.b} {
		k.Declare("agent", p.a.Child(), `scope = "fleet"`)
	}
	p.a.Expect(0, "ensure", "agent@1")
	p.b.Expect(5, "exec", "agent@1", "--", "true")
	p.b.Expect(5, "ensure", "agent@1", "--", "true")
	check.Mentions(t, p.b.Expect(2, "ensure", "agent@1", "--scope", "host").Stderr, "change it there")
	check.Mentions(t, p.b.Expect(2, "exec", "x", "--scope", "world", "--", "true").Stderr, "use host or fleet")
	p.b.Expect(0, testkit.With("ensure local", p.b.Child()...)...)
	check.Mentions(t, p.b.Expect(2, p.ensure("local")...).Stderr, "with the scope host")

	alone := testkit.New(t)
	check.Mentions(t, alone.Expect(2, p.ensure("x")...).Stderr, "add a fleet block")
	alone.Expect(0, testkit.With("ensure x", alone.Child()...)...)
	_, err := os.Stat(alone.Dir.Join("fleet"))
	check.Same(t, "a single host has no fleet directory", os.IsNotExist(err), true)
	alone.Join(p.server.URL, "c", `ca = "missing.pem"`).Expect(2, "reload")
	alone.Join(p.server.URL, "c", patient).Expect(0, "reload")
	alone.Expect(5, p.ensure("agent@1")...)
}

func TestStandbysAndQueuesTakeOver(t *testing.T) {
	p := newPair(t, brisk)
	p.await(p.a, "x", "ready")
	p.b.Expect(0, testkit.With("start x --scope fleet --restart always", p.a.Child()...)...)
	testkit.Eventually(t, "b stands by", func() bool { return strings.Contains(p.b.Entry("x").Detail, `held by host "a"`) })
	p.a.Expect(0, "stop", "x")
	p.b.Await("x", ipc.StateReady)
	queued := p.a.Start(testkit.With("exec x --scope fleet --wait", "true")...)
	p.b.Expect(0, "stop", "x")
	check.Same(t, "the exit code of the exec", queued.Wait().Code, 0)
}

func TestAnIdleStopFreesTheID(t *testing.T) {
	p := newPair(t, patient)
	p.a.Expect(0, testkit.With("ensure x --scope fleet --idle-timeout 50ms --pre-start true", p.a.Child()...)...)
	p.await(p.b, "x", "ready")
	check.Same(t, "why it ended", p.a.Entry("x").LastExit.Cause, "idle")
}

func TestWithoutEtcdWhatLivesGoesOn(t *testing.T) {
	p := newPair(t, brisk)
	p.await(p.a, "x", "ready")
	p.await(p.a, "y", "ready")
	p.server.Kill()
	p.a.KillDaemon()
	check.Same(t, "a warm ensure spawns", p.a.Result(0, p.ensure("x")...).Spawned, false)
	check.Mentions(t, p.a.Expect(1, append([]string{"--json"}, p.ensure("new")...)...).Stdout, `"kind":"unavailable"`, "connection refused")
	p.a.Expect(1, testkit.With("exec new --scope fleet --wait=50ms", "true")...)
	p.a.Expect(0, testkit.With("ensure local", p.a.Child()...)...)
	p.a.Expect(0, "stop", "x")
	check.Mentions(t, metrics(p.a), "holdfast_fleet_joined 0")
	check.Mentions(t, p.a.Expect(1, "doctor").Stdout, "broken   fleet-etcd")
	p.a.KillDaemon()
	testkit.StartEtcd(t, p.server, etcd.Config{})
	p.await(p.b, "x", "host-silent")
	p.a.Expect(0, "reload")
	p.await(p.b, "x", "ready")
	p.await(p.b, "y", "elsewhere")
}

func TestOnlyAFenceThatSucceedsReleases(t *testing.T) {
	p := newPair(t, brisk, `fence_command = ["./power off", host]`)
	child := p.await(p.a, "x", "ready").PID
	p.a.KillDaemon()
	p.await(p.b, "x", "host-silent")
	check.Mentions(t, p.b.Expect(4, p.ensure("x")...).Stderr, "holdfast fleet fence a")
	check.Mentions(t, p.b.Expect(1, "doctor").Stdout, "a is silent, and holds 1 ID", "broken   fleet-fence")
	testkit.Eventually(t, "the metrics show it", func() bool { return strings.Contains(metrics(p.b), "holdfast_fleet_stranded_ids 1") })
	p.b.Write("config/power off", "#!/bin/sh\necho no answer from $1; exit 3\n")
	p.b.KillDaemon() // so that the fence comes before the next one has joined
	check.Mentions(t, p.b.Expect(1, "fleet", "fence", "a").Stderr, "exited with code 3", "fleet/fences/a")
	check.Same(t, "its output", p.b.Read("state/fleet/fences/a"), "no answer from a\n")
	p.b.Expect(4, p.ensure("x")...)

	p.a.Kill(child)
	p.b.Write("config/power off", "#!/bin/sh\n")
	p.b.Join(p.server.URL, "b", brisk, `fence_command = ["./power off", host]`, `fence_after = "1s"`).Expect(0, "reload")
	p.await(p.b, "x", "ready")
	p.b.AwaitEvent("", "fleet.freed host a was fenced by b")
}

func TestAHostWhoseClaimWasTakenStopsTheChild(t *testing.T) {
	p := newPair(t, brisk)
	child := p.await(p.a, "x", "ready").PID
	daemon, _ := p.a.Daemon()
	check.NoError(t, daemon.Signal(unix.SIGSTOP))
	p.await(p.b, "x", "host-silent")
	check.Same(t, "what is freed", p.b.Expect(0, "fleet", "attest", "a", "a mistake").Stdout, "x\n")
	check.NoError(t, daemon.Signal(unix.SIGCONT))
	check.Same(t, "why it ended", p.a.Await("x", ipc.StateDormant).LastExit.Cause, "taken")
	testkit.IsGone(t, child)
	check.Mentions(t, p.a.Read("state/daemon.log"), `"level":"error","id":"x"`, "may have run twice: this host was attested on b: a mistake")
	check.Mentions(t, metrics(p.a), "holdfast_fleet_claims_taken_total 1")
}

func TestASecondDirectoryOrACopyIsRefusedTheName(t *testing.T) {
	p := newPair(t, patient)
	p.a.Expect(0, p.ensure("x")...)
	second, copied := testkit.New(t).Join(p.server.URL, "a"), testkit.New(t).Join(p.server.URL, "a")
	check.NoError(t, os.CopyFS(copied.Dir.Join("fleet"), os.DirFS(p.a.Dir.Join("fleet"))))
	check.Mentions(t, second.Expect(2, p.ensure("y")...).Stderr, "another state directory has that name")
	check.Mentions(t, copied.Expect(2, p.ensure("x")...).Stderr, "another copy")
	check.Mentions(t, copied.Expect(1, "doctor").Stdout, "another copy")
	p.b.Expect(5, p.ensure("x")...)
}

func TestStoppingWithNoDaemonReleases(t *testing.T) {
	p := newPair(t, patient)
	p.a.Expect(0, p.ensure("x")...)
	p.a.KillDaemon()
	p.a.Expect(0, "shutdown", "--stop-all")
	p.b.Expect(0, p.ensure("x")...)
}

// This is the runbook of docs/fleet.md.
func TestARestore(t *testing.T) {
	p := newPair(t, brisk)
	etcdctl := func(args ...string) {
		output, err := exec.Command(testkit.Need(t, "etcdctl"), args...).CombinedOutput()
		if err != nil {
			t.Fatalf("etcdctl %q: %v: %s", args, err, output)
		}
	}
	p.await(p.a, "before", "ready")
	etcdctl("--endpoints", p.server.URL, "snapshot", "save", p.a.Path("backup"))
	p.a.Expect(0, "stop", "before")
	after := p.await(p.b, "after", "ready")
	p.a.Expect(0, "shutdown")
	p.b.Expect(0, "shutdown")
	p.server.Kill()
	check.NoError(t, os.RemoveAll(p.server.Data()))
	etcdctl("snapshot", "restore", p.a.Path("backup"), "--data-dir", p.server.Data(), "--name", p.server.Name,
		"--initial-cluster", p.server.Cluster, "--initial-advertise-peer-urls", p.server.PeerURL)
	testkit.StartEtcd(t, p.server, etcd.Config{})
	p.a.Expect(0, "fleet", "restored", "b")
	_, started := p.a.Daemon()
	check.Same(t, "it starts a daemon", started, false)
	testkit.Eventually(t, "a is told of the freeze", func() bool { return strings.Contains(p.a.Expect(1, p.ensure("after")...).Stderr, "frozen") })
	check.Same(t, "frozen", status(p.a).Frozen, true)
	p.b.Expect(0, "reload")
	p.await(p.a, "after", "elsewhere")
	testkit.IsAlive(t, after.PID)
	p.await(p.b, "before", "ready")
	p.b.Expect(0, "stop", "after")
	check.Same(t, "the generation rises", p.await(p.a, "after", "ready").Generation > after.Generation, true)
}

func TestTenThousandIDsAreListedInPages(t *testing.T) {
	p := newPair(t, patient)
	var writers sync.WaitGroup
	for batch := range 100 {
		var puts []etcd.Op
		for i := range 100 {
			puts = append(puts, etcd.Put(fmt.Sprint("/holdfast/ids/id & ", 100*batch+i), `{"version": 1, "host": "c"}`))
		}
		writers.Go(func() {
			if _, err := p.client.Txn(t.Context(), etcd.Txn{Then: puts}); err != nil {
				t.Error(err)
			}
		})
	}
	writers.Wait()
	check.Same(t, "the IDs", len(slices.Compact(status(p.a).IDs)), 10_000)
	page, err := ipc.Call[fleet.Status](t.Context(), p.a.Client(), http.MethodGet, "/v1/fleet", struct{}{})
	check.NoError(t, err)
	check.Same(t, "the IDs of a page", len(page.IDs), 1000)
}

func TestTheExample(t *testing.T) {
	testkit.Need(t, "etcd")
	k := testkit.Parallel(t)
	demo, err := filepath.Abs("../../examples/fleet/demo.sh")
	check.NoError(t, err)
	k.Env = append(k.Env, "TMPDIR="+k.Scratch, "ETCD_AT="+testkit.FreeAddress(t), "PEER_AT="+testkit.FreeAddress(t))
	reply := k.Begin(k.Command("sh", demo)).Wait()
	if reply.Code != 0 {
		t.Fatalf("%+v", reply)
	}
	check.Mentions(t, reply.Stdout, `held by host "a"`, "silent", "released 1 ID of host a")
	left, _ := filepath.Glob(k.Path("tmp.*"))
	check.Same(t, "the number of directories that it leaves", len(left), 0)
}
