package torture_test

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/ipc"
)

var (
	daemonKills   = flag.Int("kills", 60, "how often TestTorture kills the daemon, over all its modes")
	confinedKills = flag.Int("confined-kills", 3, "how often TestTortureConfined kills the daemon, in each of its modes")
	otherBinary   = flag.String("binary", "", "the absolute path of a holdfast to torture in place of this checkout's")
)

// round is how many kills come between two audits.
const round = 50

// glance is the fewest kills for which a mode also gets its slower trials.
const glance = 10

// mode is who runs holdfast, and with what.
type mode struct {
	// who is "root" or "user".
	who, tracking string
	// denied is a profile of package confine, or hidepid, or "".
	denied string
}

// TestTorture has callers ensure, stop and restart a zoo of programs while everything
// is killed around them. Root gets all four modes and, in a pid namespace of its own,
// makes dead children's pids come back as bystanders, and daemons in other namespaces.
func TestTorture(t *testing.T) {
	root := os.Geteuid() == 0
	if root && !testkit.Isolate(t, fmt.Sprint("-kills=", *daemonKills), "-binary="+*otherBinary) {
		return
	}
	modes := []mode{{who: "user", tracking: host.TrackProcess}}
	if root {
		modes = append(modes, mode{who: "user", tracking: host.TrackCgroup}, mode{who: "root", tracking: host.TrackProcess}, mode{who: "root", tracking: host.TrackCgroup})
	}
	for seed, m := range modes {
		t.Run(m.who+"/"+m.tracking, func(t *testing.T) { m.torture(t, uint64(seed), (*daemonKills+len(modes)-1)/len(modes)) })
	}
}

func (m mode) torture(t *testing.T, seed uint64, kills int) {
	k := testkit.New(t).Tracking(m.tracking)
	if m.who == "user" {
		k.Unprivileged()
	}
	tt := &torture{binary: m.confine(k, cmp.Or(*otherBinary, testkit.Binary())), root: os.Geteuid() == 0, counts: map[string]int{},
		specs: zoo(k, m.changesUser()), client: k.Client(), journal: openJournal(k)}
	if m.tracking == host.TrackCgroup {
		tt.cgroup = k.Delegate()
	}
	tt.Kit = k.Using(tt.binary)
	tt.ids = slices.Sorted(maps.Keys(tt.specs))
	defer func() { t.Logf("%d children; %v", len(k.Noted("start")), tt.counts) }()
	tt.stock()
	m.checkDenied(tt.Kit)
	tt.run(seed, kills)
	tt.audit()
	tt.countOwnStops()
	if !t.Failed() {
		tt.checkAftermath(kills >= glance)
	}
}

type torture struct {
	*testkit.Kit
	binary, cgroup string
	root           bool
	specs          map[string]ipc.Spec
	ids            []string
	client         *ipc.Client
	journal        *journal
	// success is how the history tells of an exit 0.
	success    string
	bystanders []*testkit.Pending
	// meddling is held by whoever interferes with the children.
	meddling sync.Mutex

	mu     sync.Mutex
	counts map[string]int
}

func (tt *torture) count(what string) {
	tt.mu.Lock()
	defer tt.mu.Unlock()
	tt.counts[what]++
}

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

// rest sleeps for a random time.
func rest(ctx context.Context, random *rand.Rand, mean time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(time.Duration(random.ExpFloat64() * float64(mean))):
	}
}

func ended(command *testkit.Pending) bool {
	select {
	case <-command.Done():
		return true
	default:
		return false
	}
}

// stock starts every ID once, so that a command needs only its name.
func (tt *torture) stock() {
	tt.Expect(3, testkit.With("ensure success", "true")...)
	testkit.Eventually(tt.T, "the history has an exit", func() bool { return len(exits(tt.Kit)) > 0 })
	tt.success = exits(tt.Kit)[0].Detail
	check.Mentions(tt.T, tt.success, "0")
	check.Same(tt.T, "cgroup tracking", tt.Status().Daemon.Tracking == host.TrackCgroup, tt.cgroup != "")
	for id, spec := range tt.specs {
		_, err := tt.client.Ensure(tt.T.Context(), ipc.EnsureRequest{ID: id, Spec: spec})
		check.NoError(tt.T, err)
	}
}

func (tt *torture) run(seed uint64, kills int) {
	ctx, cancel := context.WithCancel(context.Background())
	var crowd sync.WaitGroup
	defer crowd.Wait()
	defer cancel()
	for i, act := range []func(context.Context, *rand.Rand){tt.callAPI, tt.callAPI, tt.callAPI, tt.callAPI, tt.callCLI, tt.callCLI, tt.meddle} {
		crowd.Go(func() {
			for random := rand.New(rand.NewPCG(seed, uint64(i))); ctx.Err() == nil; {
				act(ctx, random)
			}
		})
	}
	random := rand.New(rand.NewPCG(seed, 99))
	for killed := 0; killed < kills && !tt.T.Failed(); {
		if !tt.killOnce(ctx, random) {
			continue
		}
		tt.count("daemon killed")
		killed++
		if killed%round == 0 || killed == kills && kills >= glance {
			tt.killLeadersInPeace(ctx)
			if tt.root {
				tt.travel(random)
			}
			tt.audit()
		}
	}
}

// killOnce starts a daemon, in a race with the commands, and kills whichever wins: now and
// then while it recovers, and otherwise when it has served for a moment.
func (tt *torture) killOnce(ctx context.Context, random *rand.Rand) (killed bool) {
	started := tt.beginDaemon(tt.Command("holdfast", "daemon"))
	defer func() { _, _ = started.Kill(), started.Wait() }()
	if random.IntN(4) == 0 {
		rest(ctx, random, 15*time.Millisecond)
	} else {
		testkit.Eventually(tt.T, "a daemon answers", func() bool { return tt.answers() || ended(started) })
		rest(ctx, random, 30*time.Millisecond)
	}
	if tt.root && random.IntN(3) == 0 {
		return tt.reusePID(pick(random, tt.ids))
	}
	return tt.KillDaemon()
}

// beginDaemon sends a daemon's log where the Kit looks for panics.
func (tt *torture) beginDaemon(command *exec.Cmd) *testkit.Pending {
	log, err := os.OpenFile(tt.Dir.DaemonLog(), os.O_WRONLY|os.O_APPEND, 0)
	check.NoError(tt.T, err)
	defer log.Close()
	command.Stdout, command.Stderr = log, log
	return tt.Begin(command)
}

func (tt *torture) answers() bool {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_, err := tt.client.Status(ctx, "any")
	return err == nil
}

func (tt *torture) audit() {
	tt.journal.auditSignals(tt.ids)
	for _, detail := range tt.journal.auditExits(tt.success) {
		tt.count("killed leader " + detail)
	}
	tt.auditBystanders()
}

// countOwnStops counts, in as much of the history as is left, what holdfast stopped by itself.
func (tt *torture) countOwnStops() {
	for _, event := range tt.Events("") {
		if slices.Contains([]string{"process.idle", "process.evicted", "process.unhealthy"}, event.Type) {
			tt.count(event.Type)
		}
	}
}

// checkAftermath checks that no ID is stuck, and that nothing has leaked. Unless it
// is thorough, it starts only one of them again.
func (tt *torture) checkAftermath(thorough bool) {
	t := tt.T
	settle := func(id string) {
		if result, err := tt.client.Stop(t.Context(), id); err == nil && result.Outcome == ipc.OutcomeStopped {
			return
		}
		if tt.Run("stop", id).Code != 0 {
			tt.Run("resolve", id, "--kill")
			tt.Await(id, ipc.StateDormant)
			tt.Expect(0, "stop", id)
		}
	}
	for _, id := range tt.ids {
		settle(id)
	}
	again := tt.ids
	if !thorough {
		again = []string{"shedder"}
	}
	for _, id := range again {
		result := tt.Result(0, testkit.With("ensure "+id, tt.Child("-trace")...)...)
		check.Same(t, "the pid that serves "+id, testkit.ServedBy(t, result.Socket), result.PID)
		settle(id)
	}
	tt.Expect(0, "status", "--retained")

	tt.auditBystanders()
	// A caller that was killed may have left a daemon on its way up.
	testkit.Eventually(t, "no process of the test is left", func() bool {
		tt.Run("shutdown")
		commands, _ := filepath.Glob("/proc/[0-9]*/cmdline")
		return !slices.ContainsFunc(commands, func(path string) bool {
			words, _ := os.ReadFile(path)
			if strings.Contains(string(words), tt.Path("evidence")) {
				t.Fatalf("%s has leaked: %q", path, words)
			}
			return strings.Contains(string(words), tt.Scratch)
		})
	})
	patterns := []string{tt.Dir.Join("claims", "*", "*.json"), tt.Dir.Join("instances", "*", "*.json"), tt.Dir.Join("orders", "*.json")}
	if tt.cgroup != "" {
		patterns = append(patterns, filepath.Join(tt.cgroup, "holdfast-*"))
	}
	for _, pattern := range patterns {
		if left, _ := filepath.Glob(pattern); len(left) > 0 {
			t.Errorf("left behind: %q", left)
		}
	}
}
