package host

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/atomicfile"
	"github.com/holdfast/holdfast/internal/sys/proc"
)

// moment is a reading of CLOCK_MONOTONIC. Unlike a time.Time it means the same to
// the next daemon, and it stands still while the machine is suspended.
type moment = time.Duration

func now() moment {
	var clock unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &clock) // Every kernel has this clock.
	return moment(clock.Nano())
}

// route is how a child sends its pings. It is empty until one has come.
type route string

const (
	// routeByPath finds the socket anew for each ping, so it leads to the next daemon too.
	routeByPath route = "path"
	// routeConnected has connected once, and so ends with the daemon's socket.
	routeConnected route = "connected"
)

// watchdogTerms is what a child has said of its watchdog. The child says it only
// once, so it is stored for the next daemon.
type watchdogTerms struct {
	// Generation and Since name the life that said it.
	Generation uint64 `json:"generation"`
	Since      int64  `json:"since"`

	// Period is from WATCHDOG_USEC=, and 0 if the child has sent none.
	Period time.Duration `json:"period,omitempty"`
	// StoppingUntil is the end of the time that STOPPING=1 has earned.
	StoppingUntil moment `json:"stopping_until,omitempty"`
	// ExtendedUntil is from EXTEND_TIMEOUT_USEC=, and lasts until the next sign of life.
	ExtendedUntil moment `json:"extended_until,omitempty"`
	Triggered     bool   `json:"triggered,omitempty"`
	Route         route  `json:"route,omitempty"`
}

// storedWatchdog is the file of a child's watchdogTerms.
type storedWatchdog struct {
	Version int `json:"version"`
	watchdogTerms
}

const watchdogVersion = 1

// watchdog is the state of one child's watchdog. It does no IO.
type watchdog struct {
	watchdogTerms
	// configured is the period in the child's settings, and killGrace the time that it may take to stop.
	configured, killGrace time.Duration
	fedAt                 moment
	// pings counts those that this daemon has received.
	pings uint64
	// adopted is true if the child began under another daemon.
	adopted bool
	// namesPID is true if the child was given $WATCHDOG_PID.
	namesPID bool
}

// period is 0 if neither the settings nor the child have turned the watchdog on.
func (w *watchdog) period() time.Duration { return cmp.Or(w.Period, w.configured) }

// hear applies one message.
func (w *watchdog) hear(said notification, at moment) {
	if said.ping {
		w.pings++
	}
	// The two ends of a reload show life, but the watchdog runs on between them, as systemd's does.
	if said.ping || said.ready || said.reloading || said.period > 0 {
		w.fedAt = at
		w.ExtendedUntil = 0
	}
	if said.extension > 0 {
		w.ExtendedUntil = at + said.extension
	}
	// A child that goes on after STOPPING=1 was not stopping after all: one of its workers may have sent that.
	if said.ready || said.ping && at > w.StoppingUntil {
		w.StoppingUntil = 0
	}
	// To repeat it earns no more time, so that a child cannot be stopping for ever.
	if said.stopping && w.StoppingUntil == 0 {
		w.StoppingUntil = at + w.killGrace
	}
	w.Period = cmp.Or(said.period, w.Period)
	w.Triggered = w.Triggered || said.trigger
}

// deadline is when the silence has lasted too long, if it is counted from since at the earliest.
func (w *watchdog) deadline(since moment) moment {
	return max(max(since, w.fedAt)+cmp.Or(w.period(), forever), w.StoppingUntil, w.ExtendedUntil)
}

// hasEverPinged is true if a ping has reached this daemon or an earlier one.
func (w *watchdog) hasEverPinged() bool { return w.pings > 0 || w.Route != "" }

// mayBeCutOff is true if the child's pings may still be addressed to the socket of an earlier daemon.
func (w *watchdog) mayBeCutOff() bool { return w.adopted && w.pings == 0 && w.Route != routeByPath }

// watchdogFile is beside the child's directory, where the child cannot change it.
func (h *Host) watchdogFile(id string) string { return h.dir.SocketDir(id) + ".watchdog" }

// recallWatchdog returns the watchdog of a life, with what any earlier daemon has heard from it.
func (h *Host) recallWatchdog(id string, life record.Life) watchdog {
	w := watchdog{
		watchdogTerms: watchdogTerms{Generation: life.Generation, Since: life.Since.UnixNano()},
		configured:    time.Duration(life.Watchdog), killGrace: time.Duration(life.KillGrace),
		adopted: life.Leader().PID != 0 && !life.Attached, namesPID: getsWatchdogPID(life),
	}
	var stored storedWatchdog
	text, err := os.ReadFile(h.watchdogFile(id))
	if err == nil {
		err = json.Unmarshal(text, &stored)
	}
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		h.warn(id, fmt.Errorf("what it has said of its watchdog is lost: %w", err))
	case stored.Version != watchdogVersion:
		h.warn(id, fmt.Errorf("what it has said of its watchdog is lost: %s is not of version %d", h.watchdogFile(id), watchdogVersion))
	case stored.Generation == w.Generation && stored.Since == w.Since:
		w.watchdogTerms = stored.watchdogTerms
		w.adopted = true
	}
	return w
}

func (h *Host) storeWatchdog(id string, terms watchdogTerms) {
	text, err := json.Marshal(storedWatchdog{watchdogVersion, terms})
	if err == nil {
		err = atomicfile.WriteVolatile(h.watchdogFile(id), text)
	}
	if err != nil {
		h.warn(id, fmt.Errorf("the next daemon will not know what it has said of its watchdog: %w", err))
	}
}

// forgetWatchdog is for a life that has ended. It must come after its socket is closed.
func (h *Host) forgetWatchdog(id string, life record.Life) {
	if life.Notify != "" {
		_ = os.Remove(h.watchdogFile(id)) // A file that stays names this life, so no other heeds it.
	}
}

// AwaitWatchdog returns nil once the child of id has sent WATCHDOG=trigger, or is
// known to have let a period pass with no WATCHDOG=1, counting from now. With a
// period of 0 only the child itself can turn the watchdog on.
func (h *Host) AwaitWatchdog(ctx context.Context, id string, period time.Duration) error {
	n := h.lookUpTracked(id).notify
	if n == nil {
		return errors.New("nothing listens for its watchdog")
	}
	var unheard unheardChild
	for since := now(); ; since = now() {
		w, err := n.awaitSilence(ctx, period, since)
		if err != nil || w.Triggered {
			return err
		}
		// Silence is the child's fault only if it was asked for pings, and one would have reached us.
		doubt := h.doubtItWasAsked(id, w)
		switch restored, err := n.restorePath(); {
		case err != nil:
			unheard.warnOnce(h, id, fmt.Errorf("its watchdog is suspended, since its pings cannot reach holdfast: %w", err))
		case restored:
			h.warn(id, fmt.Errorf("its watchdog starts again, since its $NOTIFY_SOCKET %s had been removed", n.path))
		case doubt != nil:
			unheard.warnOnce(h, id, fmt.Errorf("its watchdog is suspended until a first ping comes, since %w", doubt))
		case !w.mayBeCutOff(), unheard.hasHung(h, id, w):
			return nil
		default:
			unheard.warnOnce(h, id, fmt.Errorf("its watchdog is suspended, since no ping has reached this daemon, and it may have connected "+
				"to the $NOTIFY_SOCKET of the last one: until one does, it is unhealthy only if it does not run at all; `holdfast restart %s` mends that", shell.Quote(id)))
		}
	}
}

// doubtItWasAsked says why a child may not know that it is to ping, or returns nil.
//
// $WATCHDOG_PID names the first process, and libraries take it to mean that no other is
// to ping. Any other may be the real program: who said READY=1 does not tell, since
// systemd-notify speaks in its parent's name.
func (h *Host) doubtItWasAsked(id string, w watchdog) error {
	if w.hasEverPinged() || !w.namesPID {
		return nil
	}
	tree := h.lookUpTracked(id).tree
	members, err := h.Members(tree)
	if err != nil {
		return fmt.Errorf("holdfast cannot tell whether $WATCHDOG_PID names its program: %w", err)
	}
	for _, member := range members {
		if member != tree.Root && !isAskedToPing(member) {
			return fmt.Errorf("its program may be pid %d, while $WATCHDOG_PID names the first process, pid %d: "+
				"have the wrapper `exec` the program, or unset that variable", member.PID, tree.Root.PID)
		}
	}
	return nil
}

// isAskedToPing is true if the environment of a process shows that sd_watchdog_enabled(3) says yes
// to it. One that we may not read, or that the process has overwritten with its title, shows nothing.
func isAskedToPing(process proc.Identity) bool {
	environ, err := os.ReadFile(fmt.Sprintf("/proc/%d/environ", process.PID))
	if err != nil {
		return false
	}
	has := func(prefix string) bool { return strings.Contains("\x00"+string(environ), "\x00"+prefix) }
	return has("WATCHDOG_USEC=") && (!has("WATCHDOG_PID=") || has(fmt.Sprintf("WATCHDOG_PID=%d\x00", process.PID)))
}

// awaitSilence returns the state of the watchdog once it is triggered, or its deadline has passed.
func (n *notifySocket) awaitSilence(ctx context.Context, period time.Duration, since moment) (watchdog, error) {
	var excused, excusedUntil moment
	for {
		at := now() // The clock is read before the messages, so that a ping cannot come in time and yet be missed.
		n.catchUp()
		n.mu.Lock()
		n.watchdog.configured = period
		w, changed := n.watchdog, n.changed
		n.mu.Unlock()
		deadline := w.deadline(since)
		if at >= deadline && excused != deadline {
			// Whatever made us late, such as a paused container, may have held up the child too.
			excused = deadline
			excusedUntil = at + min(2*(at-deadline), w.period())
		}
		deadline = max(deadline, excusedUntil)
		if w.Triggered || at >= deadline {
			return w, nil
		}
		select {
		case <-time.After(deadline - at):
		case <-changed:
		case <-ctx.Done():
			return w, ctx.Err()
		}
	}
}

// unheardChild follows a child whose pings may not reach us.
type unheardChild struct {
	warned bool
	// last is how it was seen, unchanged, from stillSince on.
	last       activity
	stillSince moment
}

func (u *unheardChild) warnOnce(h *Host, id string, warning error) {
	if !u.warned {
		h.warn(id, warning)
	}
	u.warned = true
}

// hasHung is called after each silent period. A child that has not run at all in
// that time cannot have sent a ping, wherever its pings go.
func (u *unheardChild) hasHung(h *Host, id string, w watchdog) bool {
	began := now()
	seen, err := h.activityOf(h.lookUpTracked(id).tree)
	if err != nil || seen.running || seen != u.last {
		u.last = seen // After an error this is zero, and so equals no look that works.
		u.stillSince = now()
		return false
	}
	patience := w.period()
	if w.Route == routeConnected && !seen.suspended {
		patience = max(patience, w.killGrace) // A STOPPING=1 would not have reached us either.
	}
	return began-u.stillSince >= patience
}
