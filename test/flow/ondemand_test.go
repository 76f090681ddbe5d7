package flow_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

// ofDaemon returns a file that /proc has on the daemon, with spaces for its NULs.
func ofDaemon(k *testkit.Kit, name string) string {
	k.T.Helper()
	daemon, runs := k.Daemon()
	check.Same(k.T, "whether a daemon runs", runs, true)
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", daemon.PID, name))
	check.NoError(k.T, err)
	return strings.ReplaceAll(string(text), "\x00", " ")
}

func TestADaemonThatATaskStartsIsLikeTheLast(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*testkit.Kit){
		"killed":    func(k *testkit.Kit) { k.KillDaemon() },
		"shut down": func(k *testkit.Kit) { k.Expect(0, "shutdown") },
	} {
		t.Run(name, func(t *testing.T) {
			testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) {
				k.Write("real/db.hcl", "service \"db\" {\ncommand = [\"sleep\", \"600\"]\nready = \"none\"\n}")
				k.Write("flow.hcl", `formula "f" {
					task "t" {
						command   = "`+pause+`; holdfast flow list; touch asked"
						env       = { PASSWORD = "hunter2", HOLDFAST_CONFIG = "/nowhere", HOLDFAST_TRACKING = "bogus", TZ = "hunter2" }
						leftovers = "stop"
					}
					task "u" {
						ensure     = "db"
						depends_on = [task.t]
					}
				}`)
				k.Env = append(k.Env, "TOKEN=hunter2")
				id := detachRun(k, "flow.hcl", "--config", "real")
				testkit.AwaitFile(t, k.Path("up"))
				first := ofDaemon(k, "environ")
				wantHidden(t, first+k.Read("state/daemon.json"), "hunter2")
				end(k)
				k.Write("go", "")
				testkit.AwaitFile(t, k.Path("asked"))
				started, _ := k.Daemon()
				check.Same(t, "its environment", ofDaemon(k, "environ"), first)
				runFlow(k, 0, "watch", id)
				testkit.IsAlive(t, started.PID) // It is no leftover of the task.
			})
		})
	}
}

func TestADaemonThatAServiceOrItsHookStartsIsLikeTheLast(t *testing.T) {
	t.Parallel()
	for _, key := range []string{"command", "pre_start"} {
		t.Run(key, func(t *testing.T) {
			k := testkit.Parallel(t)
			scripts := map[string]string{"command": "true", "pre_start": "true"}
			scripts[key] = fmt.Sprintf("%s; %s --dir %s flow list; touch asked", pause, testkit.Binary(), k.Dir)
			k.Write("real/s.hcl", fmt.Sprintf("service \"s\" {\ncommand = [\"sh\", \"-c\", %q]\npre_start = [\"sh\", \"-c\", %q]\n"+
				"ready = \"none\"\ncwd = %q\nenv = { PASSWORD = \"hunter2\" }\n}", scripts["command"], scripts["pre_start"], k.Scratch))
			k.Expect(0, "--config", "real", "start", "s")
			testkit.AwaitFile(t, k.Path("up"))
			first := ofDaemon(k, "cmdline") + ofDaemon(k, "environ")
			k.KillDaemon()
			k.Write("go", "")
			testkit.AwaitFile(t, k.Path("asked"))
			check.Same(t, "its command and environment", ofDaemon(k, "cmdline")+ofDaemon(k, "environ"), first)
		})
	}
}

func TestWhoChoosesTheConfigOfTheNextDaemon(t *testing.T) {
	k := testkit.Parallel(t)
	wantConfig := func(name string, flags ...string) {
		t.Helper()
		k.Expect(0, append(flags, "flow", "list")...)
		check.Mentions(t, ofDaemon(k, "cmdline"), "--config "+k.Path(name)+" ")
	}
	wantConfig("first", "--config", "first")
	k.KillDaemon()
	wantConfig("first")
	k.KillDaemon()
	wantConfig("second", "--config", "second")
	k.KillDaemon()
	k.Config = k.Path("third")
	wantConfig("third")
	k.KillDaemon()
	wantConfig("first", "--config", "first")
	k.Expect(0, "shutdown")
	wantConfig("third")
	k.KillDaemon()
	k.Write("state/daemon.json", "{")
	wantConfig("third")
}

func TestOnlyAFenceOrAnExplicitStartKeepsTheWholeEnvironment(t *testing.T) {
	k := testkit.Parallel(t)
	k.Env = append(k.Env, "POWER_PASSWORD=hunter2")
	k.Expect(0, "daemon", "--detach")
	check.Mentions(t, ofDaemon(k, "environ"), "POWER_PASSWORD=hunter2")
	k.KillDaemon()
	k.Expect(0, "flow", "list")
	wantHidden(t, ofDaemon(k, "environ"), "hunter2")
	k.KillDaemon()
	k.Join("http://"+testkit.FreeAddress(t), "a", `fence_command = ["true"]`)
	k.Expect(0, "flow", "list")
	check.Mentions(t, ofDaemon(k, "environ"), "POWER_PASSWORD=hunter2")
}
