package torture_test

import (
	"context"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/gofrs/flock"
	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

var daemonKills = flag.Int("kills", 60, "how often TestTorture kills the daemon, over all its modes")

// TestTorture has callers ensure, stop and restart while everything is killed
// around them. Root gets all four modes and, in a pid namespace of its own,
// makes dead children's pids come back as bystanders.
func TestTorture(t *testing.T) {
	root := os.Geteuid() == 0
	if root && !testkit.Isolate(t, fmt.Sprint("-kills=", *daemonKills)) {
		return
	}
	modes := []string{"user/" + host.TrackProcess}
	if root {
		modes = append(modes, "user/"+host.TrackCgroup, "root/"+host.TrackProcess, "root/"+host.TrackCgroup)
	}
	for seed, mode := range modes {
		t.Run(mode, func(t *testing.T) {
			who, tracking, _ := strings.Cut(mode, "/")
			k := testkit.New(t).Tracking(tracking)
			if who == "user" {
				k.Unprivileged()
			}
			tt := &torture{Kit: k, reusePIDs: root, counts: map[string]int{}, commands: tortureCommands(k)}
			if tracking == host.TrackCgroup {
				tt.cgroup = k.Delegate()
			}
			tt.run(uint64(seed), (*daemonKills+len(modes)-1)/len(modes))
			tt.checkAftermath()
			t.Logf("%d children; %v", len(k.Noted("start")), tt.counts)
		})
	}
}

// The deadlines are short enough that timeouts and retained locks are common.
func tortureCommands(k *testkit.Kit) map[string][]string {
	const hasty = "--ready-timeout 80ms --kill-grace 40ms"
	return map[string][]string{
		"plain":     testkit.With("--kill-grace 200ms", k.Child("-linger", "5ms")...),
		"slow":      testkit.With(hasty, k.Child("-delay", "60ms", "-linger", "30ms")...),
		"stubborn":  testkit.With(hasty+" --no-force-kill", k.Child("-ignore-term")...),
		"forking":   testkit.With("--kill-grace 200ms --restart on-failure", k.Script("(setsid CHILD -delay 10ms &) >/dev/null 2>&1 3>&-")...),
		"unchecked": testkit.With("--kill-grace 200ms --ready none", k.Child()...),
	}
}

type torture struct {
	*testkit.Kit
	commands   map[string][]string
	cgroup     string
	reusePIDs  bool
	bystanders []*testkit.Pending

	mu     sync.Mutex
	counts map[string]int
}

func (tt *torture) count(what string) int {
	tt.mu.Lock()
	defer tt.mu.Unlock()
	tt.counts[what]++
	return tt.counts[what]
}

func (tt *torture) ids() []string { return slices.Sorted(maps.Keys(tt.commands)) }

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

func (tt *torture) run(seed uint64, kills int) {
	tt.Expect(0, "daemon", "--detach")
	check.Same(tt.T, "cgroup tracking", tt.Status().Daemon.Tracking == host.TrackCgroup, tt.cgroup != "")
	ctx, cancel := context.WithCancel(context.Background())
	var callers sync.WaitGroup
	defer callers.Wait()
	defer cancel()
	for caller := range uint64(6) {
		callers.Go(func() {
			for random := rand.New(rand.NewPCG(seed, caller)); ctx.Err() == nil; {
				tt.call(ctx, random)
			}
		})
	}
	random := rand.New(rand.NewPCG(seed, 99))
	for killed := 0; killed < kills && !tt.T.Failed(); {
		time.Sleep(time.Duration(random.ExpFloat64() * float64(30*time.Millisecond)))
		if random.IntN(3) > 0 {
			tt.meddle(random)
		} else if tt.KillDaemon() {
			killed = tt.count("daemon killed")
		}
	}
}

// call makes one request, and holds its answer to the children's evidence.
func (tt *torture) call(ctx context.Context, random *rand.Rand) {
	id := pick(random, tt.ids())
	verb := pick(random, []string{"ensure", "ensure", "ensure", "ensure", "start", "restart", "stop", "stop", "resolve"})
	args := []string{verb, id, "--json"}
	switch verb {
	case "resolve":
		args = append(args, "--kill")
	case "ensure", "start", "restart":
		args = append(args, tt.commands[id]...)
	}
	before := tt.Children(id)
	caller := tt.Start(args...)
	patience := 2 * time.Second
	if random.IntN(8) == 0 {
		patience = time.Duration(random.IntN(20)) * time.Millisecond
	}
	select {
	case <-caller.Done():
	case <-ctx.Done():
	case <-time.After(patience):
	}
	_ = caller.Kill()
	reply := caller.Wait()
	if reply.Code < 0 {
		tt.count("caller killed")
		return
	}
	tt.count(fmt.Sprint("exit ", reply.Code))
	// These answers say that whatever ran before the request has ended.
	ended := verb == "stop" && reply.Code == 0 || strings.Contains(reply.Stdout, `"outcome":"exited"`)
	for _, child := range before {
		if alive, _ := child.Alive(); alive && ended {
			tt.T.Errorf("%s %s answered %s while pid %d lives", verb, id, reply.Stdout, child.PID)
		}
	}
	if reply.Code == 2 {
		tt.T.Errorf("%s %s: %s", verb, id, reply.Stderr)
	}
}

func (tt *torture) meddle(random *rand.Rand) {
	id := pick(random, tt.ids())
	children := append(tt.Children(id), proc.Identity{})
	daemon, _ := tt.Daemon()
	pause := func(process proc.Identity) {
		_ = process.Signal(unix.SIGSTOP)
		time.Sleep(time.Duration(random.IntN(60)) * time.Millisecond)
		_ = process.Signal(unix.SIGCONT)
	}
	switch action := random.IntN(12); {
	case action < 3 && len(children) > 1:
		_ = children[0].Signal(unix.SIGKILL)
		tt.count("child killed")
	case action < 5 && len(children) > 1:
		pause(children[0])
		tt.count("child paused")
	case action == 5:
		pause(daemon)
		tt.count("daemon paused")
	case action == 6 || action == 7:
		if os.Remove(host.Observe(tt.Dir).Socket(id)) == nil {
			tt.count("socket deleted")
		}
	case action == 8:
		if os.Remove(tt.Dir.Control()) == nil {
			tt.count("control socket deleted")
		}
	case action > 9 && len(children) > 1 && tt.reusePIDs:
		tt.reusePID(children[0])
	}
}

// reusePID replaces a child with a bystander of the same pid, while no daemon looks.
func (tt *torture) reusePID(child proc.Identity) {
	turn := flock.New(tt.Dir.Join("autostart.lock"))
	check.NoError(tt.T, turn.Lock())
	defer turn.Close()
	tt.KillDaemon()
	_ = child.Signal(unix.SIGKILL)
	_ = child.Await(context.Background())
	time.Sleep(20 * time.Millisecond) // until it is reaped, and a clock tick has passed
	check.NoError(tt.T, os.WriteFile("/proc/sys/kernel/ns_last_pid", []byte(strconv.Itoa(child.PID-1)), 0))
	bystander := tt.Begin(tt.Command("sleep", "100000"))
	if tt.bystanders = append(tt.bystanders, bystander); bystander.Pid == child.PID {
		tt.count("pid reused")
	}
}

// checkAftermath checks that no ID is stuck, and that nothing has leaked.
func (tt *torture) checkAftermath() {
	t := tt.T
	settle := func(id string) {
		if tt.Run("stop", id).Code != 0 {
			tt.Run("resolve", id, "--kill")
			tt.Await(id, ipc.StateDormant)
			tt.Expect(0, "stop", id)
		}
	}
	for _, id := range tt.ids() {
		settle(id)
		result := tt.Result(0, testkit.With("ensure "+id, tt.Child()...)...)
		check.Same(t, "the pid that serves "+id, testkit.ServedBy(t, result.Socket), result.PID)
		settle(id)
	}
	tt.Expect(0, "status", "--retained")

	for _, bystander := range tt.bystanders {
		select {
		case <-bystander.Done():
			t.Errorf("bystander %d was killed", bystander.Pid)
		default:
		}
	}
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
