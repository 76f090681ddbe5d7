package torture_test

import (
	"strings"
	"time"

	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

// spared reports whether nobody ever asks for the ID to be stopped. Such an ID has
// all the time it needs to start, so no signal to it is right while its leader lives.
func spared(id string) bool { return strings.HasPrefix(id, "spared-") }

// shedder is a script whose child resets its tag and closes descriptor 3, as under sudo.
// Without a cgroup, only the output shows it.
const shedder = "prlimit --locks=unlimited CHILD -trace -socket= 3>&- &"

// zoo returns how to run each ID. With otherUsers, some are services of another user.
func zoo(k *testkit.Kit, otherUsers bool) map[string]ipc.Spec {
	const ms = ipc.Duration(time.Millisecond)
	child := func(flags string) []string { return k.Child(strings.Fields("-trace " + flags)...) }
	specs := map[string]ipc.Spec{
		// These deadlines are short enough that timeouts and retained locks are common.
		"slow":     {Command: child("-delay 60ms -linger 30ms"), ReadyTimeout: 80 * ms, KillGrace: 40 * ms},
		"stubborn": {Command: child("-ignore-term"), ReadyTimeout: 80 * ms, KillGrace: 40 * ms, ForceKill: new(false)},
		"wrapped":  {Command: k.Script("(setsid CHILD -trace -delay 10ms &) >/dev/null 2>&1 3>&-"), Restart: "on-failure"},
		"shedder":  {Command: k.Script(shedder), Ready: "none"},
		// These are started in steps, for their pid and for their caller's limits and priorities.
		"watched":   {Command: child(""), Watchdog: ipc.Duration(time.Hour)},
		"inheritor": {Command: child(""), Environ: []byte("PATH=/usr/bin:/bin")},
		// These end while a neighbour is between its fork and its exec.
		"instant-1": {Command: []string{"true"}, Ready: "none"},
		"instant-2": {Command: []string{"true"}, Ready: "none"},
		"instant-3": {Command: []string{"false"}},
		// These are stopped by holdfast itself: when idle, to make room, and when unhealthy.
		"idler":  {Command: child("-linger 5ms"), IdleTimeout: 10 * ms, BusyCheck: "false", PreStart: []string{"true"}},
		"sickly": {Command: child(""), HealthCheck: "check:false", HealthInterval: 20 * ms, HealthFailures: 1},
	}
	k.Declare("capped", []string{"true"}, "max_instances = 2")
	for _, id := range []string{"capped@1", "capped@2", "capped@3"} {
		specs[id] = ipc.Spec{Command: child("-seats 2"), IdleTimeout: 30 * ms}
	}
	for id, spec := range map[string]ipc.Spec{
		"plain":      {Command: child("-linger 5ms")},
		"unchecked":  {Command: child(""), Ready: "none"},
		"prefork":    {Command: child("-workers 2"), Restart: "on-failure"},
		"daemoniser": {Command: child("-forks 1")},
		"reforker":   {Command: child("-forks 4 -fork-delay 15ms")},
		"closer":     {Command: child("-close-all -forks 3 -socket="), Ready: "none"}, // not even a socket shows it
	} {
		spec.ReadyTimeout = ipc.Duration(time.Hour)
		specs[id], specs["spared-"+id] = spec, spec
	}
	for id, spec := range specs {
		spec.Cwd = k.Scratch
		if spec.KillGrace == 0 {
			spec.KillGrace = 200 * ms
		}
		specs[id] = spec
	}
	if otherUsers {
		const common = "user = \"nobody\"\ncwd = \"/\"\nkill_grace = \"200ms\""
		k.Declare("nobody-daemoniser", child("-forks 1"), common)
		k.Declare("nobody-shedder", k.Script(shedder), common, `ready = "none"`)
		specs["nobody-daemoniser"], specs["nobody-shedder"] = ipc.Spec{}, ipc.Spec{}
	}
	return specs
}
