package lifecycle_test

import (
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

// notifier begins a program that has connected its socket once, and ignores the errors of a send.
const notifier = `import os, socket, time
s = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
s.connect(os.environ["NOTIFY_SOCKET"])
def say(text):
    try: s.send(text)
    except OSError: pass
`

func TestAChildThatConnectedOnceOutlivesANewDaemon(t *testing.T) {
	k := testkit.Parallel(t)
	// The period is its own, so the warning comes only if the next daemon knows of that too.
	program := notifier + `say(b"WATCHDOG=1\nREADY=1")
while not os.path.exists("hurry"): time.sleep(0.01)
say(b"WATCHDOG_USEC=3000000")
open("hurried", "w")
while True: say(b"WATCHDOG=1"); time.sleep(0.01)`
	pid := k.Result(0, testkit.With("ensure a --ready notify --watchdog 1h", testkit.Need(t, "python3"), "-c", program)...).PID
	k.Write("hurry", "")
	testkit.AwaitFile(t, k.Path("hurried"))
	k.Expect(0, "shutdown")
	k.Expect(0, "daemon", "--detach")
	k.AwaitEvent("a", "its watchdog is suspended")
	testkit.IsAlive(t, pid)
}

func TestADescriptorCanNameTheLeader(t *testing.T) {
	k := testkit.Parallel(t)
	program := notifier + `pid = os.fork()
if pid:
    open("leader", "w").write(f"{pid}\n")
    socket.send_fds(s, [b"MAINPIDFD=1\nREADY=1"], [os.pidfd_open(pid)])
time.sleep(1000)`
	result := k.Result(0, testkit.With("ensure a --ready notify", testkit.Need(t, "python3"), "-c", program)...)
	check.Same(t, "the leader", result.PID, testkit.ReadPID(t, k.Path("leader")))
}

func TestAChildWithNoWatchdogCanTriggerOne(t *testing.T) {
	k := testkit.Parallel(t)
	program := notifier + `say(b"READY=1")
while not os.path.exists("ill"): time.sleep(0.01)
say(b"WATCHDOG=trigger")
time.sleep(1000)`
	k.Expect(0, testkit.With("ensure a --ready notify", testkit.Need(t, "python3"), "-c", program)...)
	k.Write("ill", "")
	k.AwaitEvent("a", "process.unhealthy")
}

func TestAProgramThatAsksLibsystemdOutlivesItsWatchdogBehindAWrapper(t *testing.T) {
	k := testkit.Parallel(t)
	python := testkit.Need(t, "python3")
	const load = `import ctypes, time
lib = ctypes.CDLL("libsystemd.so.0")
`
	if k.Command(python, "-c", load).Run() != nil {
		testkit.Skip(t, "it needs libsystemd")
	}
	k.Write("program.py", load+`enabled = lib.sd_watchdog_enabled(0, None) > 0
lib.sd_notify(0, b"READY=1")
while enabled:
    lib.sd_notify(0, b"WATCHDOG=1")
    time.sleep(0.01)
time.sleep(1000)`)
	pid := k.Result(0, testkit.With("ensure a --ready notify --watchdog 100ms", "sh", "-c", `"$0" program.py; echo cleanup`, python)...).PID
	k.AwaitEvent("a", "have the wrapper `exec` the program")
	testkit.IsAlive(t, pid)
}
