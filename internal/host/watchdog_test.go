package host

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

func TestWhatEachMessageMakesOfTheDeadline(t *testing.T) {
	const s = time.Second
	// The period is 10 s and the grace 60 s. The messages, parted by commas, come a second apart from 1 s on.
	for messages, want := range map[string]moment{
		"STATUS=busy":                              10 * s,
		"WATCHDOG=1":                               11 * s,
		"WATCHDOG=1\r\n":                           11 * s,
		"WATCHDOG=1\x00":                           11 * s,
		"WATCHDOG=0,WATCHDOG_USEC=soon":            10 * s,
		"WATCHDOG=1\nBARRIER=1":                    10 * s,
		"RELOADING=1\nMONOTONIC_USEC=5":            11 * s,
		"RELOADING=1,READY=1":                      12 * s,
		"WATCHDOG_USEC=2000000,WATCHDOG=1":         4 * s,
		"WATCHDOG_USEC=0":                          s + forever,
		"WATCHDOG_USEC=18446744073709551615":       s + forever,
		"STOPPING=1,WATCHDOG=1":                    61 * s,
		"STOPPING=1,STOPPING=1":                    61 * s,
		"STOPPING=1,READY=1":                       12 * s,
		"STOPPING=1,EXTEND_TIMEOUT_USEC=90000000":  92 * s,
		"EXTEND_TIMEOUT_USEC=30000000\nWATCHDOG=1": 31 * s,
		"EXTEND_TIMEOUT_USEC=30000000,WATCHDOG=1":  12 * s,
		"EXTEND_TIMEOUT_USEC=1":                    10 * s,
	} {
		w := watchdog{configured: 10 * s, killGrace: 60 * s}
		for i, message := range strings.Split(messages, ",") {
			w.hear(parseNotification(message, false), moment(i+1)*s)
		}
		check.Same(t, "the deadline after "+messages, w.deadline(0), want)
	}
}

func TestALineThatWasCutShortIsDropped(t *testing.T) {
	check.Same(t, "the message", parseNotification("READY=1\nWATCHDOG_USEC=30", true), notification{ready: true})
}

// notifying tracks a new life with a watchdog, as a spawn does, and then gives it a tree.
func (r *rig) notifying(t *testing.T, tree proc.Tree) record.Life {
	life := record.Life{Generation: 1, Since: time.Now(), Notify: r.NotifySocket("a"), Watchdog: ipc.Duration(time.Hour)}
	check.NoError(t, os.MkdirAll(r.dir.SocketDir("a"), 0o700))
	check.NoError(t, r.track("a", life))
	t.Cleanup(func() { r.untrack("a") })
	life.Tree = tree
	r.Update("a", life)
	return life
}

// nextDaemon ends this one, and adopts the life.
func (r *rig) nextDaemon(t *testing.T, life record.Life) *rig {
	r.untrack("a")
	next := rigAt(r.dir)
	check.NoError(t, next.track("a", life))
	t.Cleanup(func() { next.untrack("a") })
	return next
}

// say sends a message by path, as libsystemd does, and waits until it has had its effect.
func (r *rig) say(t *testing.T, message string, descriptors ...int) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	check.NoError(t, err)
	defer unix.Close(fd)
	check.NoError(t, unix.Sendmsg(fd, []byte(message), unix.UnixRights(descriptors...), &unix.SockaddrUnix{Name: r.NotifySocket("a")}, 0))
	r.lookUpTracked("a").notify.catchUp()
}

func (r *rig) pingConnected(t *testing.T) net.Conn {
	conn := dial(t, "unixgram", r.NotifySocket("a"))
	_, err := conn.Write([]byte("WATCHDOG=1"))
	check.NoError(t, err)
	r.lookUpTracked("a").notify.catchUp()
	return conn
}

// busy is a tree that never rests, so that only its pings can tell whether it is well. It ends with the test binary.
func busy(t *testing.T) proc.Tree {
	return treeWith(t, exec.Command("nice", "-n19", "sh", "-c", "while kill -0 $PPID; do :; done"), nil)
}

// runsOut waits for a watchdog with a short period.
func (r *rig) runsOut(t *testing.T) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	check.NoError(t, r.AwaitWatchdog(ctx, "a", time.Millisecond))
}

func TestAConnectedChildIsSparedByLaterDaemonsUntilItIsHeardAgain(t *testing.T) {
	r := newRig(t)
	life := r.notifying(t, busy(t))
	r.pingConnected(t)
	for range 2 {
		r = r.nextDaemon(t, life)
		check.Same(t, "whether it was spared", r.isSpared(t), true)
		check.Mentions(t, r.warned(), "watchdog is suspended", "holdfast restart a")
	}
	r.say(t, "WATCHDOG=1")
	r.runsOut(t)
}

func TestAChildThatPingsByPathIsCaughtByTheNextDaemon(t *testing.T) {
	r := newRig(t)
	life := r.notifying(t, busy(t))
	r.say(t, "WATCHDOG=1")
	r = r.nextDaemon(t, life)
	r.runsOut(t)
	check.Same(t, "the warnings", r.warned(), "")
}

func TestAConnectedChildThatDoesNotRunIsCaughtByTheNextDaemon(t *testing.T) {
	r := newRig(t)
	life := r.notifying(t, holding(t))
	r.pingConnected(t)
	r.nextDaemon(t, life).runsOut(t)
}

func TestOnlyATreeThatDoesNotRunHasHung(t *testing.T) {
	r := newRig(t)
	life := r.notifying(t, busy(t))
	var unheard unheardChild
	w := watchdog{watchdogTerms: watchdogTerms{Route: routeConnected}, configured: time.Nanosecond}
	for range 5 {
		check.Same(t, "whether a busy child has hung", unheard.hasHung(r.Host, "a", w), false)
	}
	w.killGrace = time.Hour
	check.NoError(t, life.Tree.Root.Signal(unix.SIGSTOP))
	eventually(t, "a suspended child had hung", func() bool { return unheard.hasHung(r.Host, "a", w) })
}

func TestTheNextDaemonKnowsWhatTheLifeHasSaidAndNoOtherLifeDoes(t *testing.T) {
	r := newRig(t)
	life := r.notifying(t, holding(t))
	r.say(t, "WATCHDOG_USEC=7000000\nSTOPPING=1\nEXTEND_TIMEOUT_USEC=9000000\nWATCHDOG=trigger")
	said := r.lookUpTracked("a").notify.watchdog.watchdogTerms
	check.Same(t, "the period", said.Period, 7*time.Second)
	r = r.nextDaemon(t, life)
	check.Same(t, "the terms", r.lookUpTracked("a").notify.watchdog.watchdogTerms, said)
	check.NoError(t, r.AwaitWatchdog(t.Context(), "a", 0))
	life.Generation++
	check.Same(t, "the next life's period", r.recallWatchdog("a", life).Period, 0)
}

func TestASocketThatWasRemovedIsMadeAgainBeforeSilenceCounts(t *testing.T) {
	r := newRig(t)
	life := r.notifying(t, holding(t))
	connected := r.pingConnected(t)
	check.NoError(t, os.Remove(life.Notify))
	r.runsOut(t)
	check.Mentions(t, r.warned(), "had been removed")
	_, err := connected.Write([]byte("WATCHDOG=1"))
	check.NoError(t, err)
	r.say(t, "WATCHDOG=1")
	check.Same(t, "the pings by both sockets", r.lookUpTracked("a").notify.watchdog.pings, 3)
}

func TestDescriptorsThatComeWithAMessageAreClosed(t *testing.T) {
	r := newRig(t)
	r.notifying(t, holding(t))
	for _, message := range []string{"BARRIER=1", "FDSTORE=1\nFDNAME=state", "MAINPIDFD=1"} {
		readEnd, writeEnd, err := os.Pipe()
		check.NoError(t, err)
		defer readEnd.Close()
		r.say(t, message, int(writeEnd.Fd()))
		check.NoError(t, writeEnd.Close())
		check.NoError(t, readEnd.SetReadDeadline(time.Now().Add(time.Minute)))
		_, err = readEnd.Read(make([]byte, 1))
		check.Same(t, "the pipe's state after "+message, errorText(err), "EOF")
	}
	check.Mentions(t, r.warned(), "MAINPIDFD=1 is ignored")
}

func TestAStartThatTimesOutTellsTheLastStatus(t *testing.T) {
	r := newRig(t)
	r.notifying(t, holding(t))
	r.say(t, "STATUS=Replaying the log")
	check.Mentions(t, errorText(r.lookUpTracked("a").notify.whyNotReady()), `"Replaying the log"`)
}

// isSpared reports whether the watchdog is suspended, rather than run out, after a short period.
func (r *rig) isSpared(t *testing.T) bool {
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error, 1)
	go func() { ended <- r.AwaitWatchdog(ctx, "a", time.Millisecond) }()
	eventually(t, "it was warned of, or found unhealthy", func() bool { return r.warned() != "" || len(ended) > 0 })
	cancel()
	return errors.Is(<-ended, context.Canceled)
}

// wrapped is a shell, which $WATCHDOG_PID names, and a program that it runs through env with the arguments.
func wrapped(t *testing.T, arguments string) proc.Tree {
	wrapper := exec.Command("sh", "-c", "export WATCHDOG_USEC=1000 WATCHDOG_PID=$$; env "+arguments+" sh -c 'echo $$; read -r _'; exit")
	input, err := wrapper.StdinPipe()
	check.NoError(t, err)
	output, err := wrapper.StdoutPipe()
	check.NoError(t, err)
	tree := treeWith(t, wrapper, nil)
	t.Cleanup(func() { _ = input.Close() }) // which ends the program
	var pid int
	_, err = fmt.Fscan(output, &pid)
	check.NoError(t, err)
	tree.Main, err = proc.Identify(pid)
	check.NoError(t, err)
	return tree
}

func TestAProgramBehindAWrapperIsSparedUntilAPingComes(t *testing.T) {
	r := newRig(t)
	life := r.notifying(t, wrapped(t, ""))
	for range 2 {
		check.Same(t, "whether it was spared", r.isSpared(t), true)
		check.Mentions(t, r.warned(), "watchdog is suspended", "$WATCHDOG_PID", "`exec`")
		r = r.nextDaemon(t, life)
	}
	r.say(t, "WATCHDOG=1")
	r.runsOut(t)
	r.nextDaemon(t, life).runsOut(t)
}

func TestOnlyAProgramThatMayHaveSeenAnothersPIDIsSpared(t *testing.T) {
	for arguments, want := range map[string]bool{
		"-u WATCHDOG_PID": false,
		`sh -c 'export WATCHDOG_PID=$$; exec "$@"' sh`: false,
		"-i": true, // as after a program has written its title over its environment
	} {
		r := newRig(t)
		r.notifying(t, wrapped(t, arguments))
		check.Same(t, "whether it was spared after env "+arguments, r.isSpared(t), want)
	}
}

func TestAChildThatWasGivenNoWatchdogPIDIsNotSparedForIt(t *testing.T) {
	r := newRig(t)
	life := r.notifying(t, wrapped(t, "-i"))
	launched := life
	launched.Launcher = true
	check.NoError(t, r.doubtItWasAsked("a", r.recallWatchdog("a", launched)))
	unwatched := life
	unwatched.Watchdog = 0
	check.NoError(t, r.doubtItWasAsked("a", r.recallWatchdog("a", unwatched)))
}
