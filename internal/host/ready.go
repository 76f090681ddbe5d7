package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/internal/sys/proc"
)

// AwaitReady returns who serves, once a life is usable. Command is the
// child's, and lends a check its environment, directory and user.
func (h *Host) AwaitReady(ctx context.Context, id string, life record.Life, command proc.Command) (Server, error) {
	var hints <-chan struct{}
	slowest := 25 * time.Millisecond
	switch life.Ready.Kind {
	case spec.ReadySocket:
		changed, cancel, watching := h.watcher.Signal(filepath.Dir(life.Socket))
		defer cancel()
		hints = changed
		if watching {
			slowest = 100 * time.Millisecond
		}
	case spec.ReadyCheck:
		slowest = 250 * time.Millisecond
	case spec.ReadyNotify:
		notify := h.lookUpTracked(id).notify
		if notify == nil {
			return Server{}, fmt.Errorf("nothing listens for the notification of generation %d", life.Generation)
		}
		if err := notify.awaitReady(ctx); err != nil {
			return Server{Refusal: notify.whyNotReady()}, err
		}
		if named, _ := notify.successorOf(life.Leader()); named != (proc.Identity{}) {
			return Server{Process: named}, nil
		}
	}
	if life.Ready.HTTP != "" {
		slowest = 100 * time.Millisecond // Each try adds a line to the child's log.
	}
	if life.Retained != nil {
		slowest *= 4 // The wait for a retained ID may go on for days.
	}
	timer := time.NewTimer(slowest)
	defer timer.Stop()
	var refusal, elsewhere error
	began := time.Now()
	nextSearch := whereaboutsDue(began, began, time.Duration(life.ReadyTimeout))
	hurry := 0
	for pause := time.Millisecond; ; {
		server, err := h.Probe(ctx, id, life, command)
		if err == nil && life.AccessGroup != "" && life.Ready.Kind == spec.ReadySocket && server.Outsider == nil {
			if err := shareSocket(life, server.Process); err != nil {
				h.warn(id, fmt.Errorf("cannot open %s to group %s: %w", life.Socket, life.AccessGroup, err))
			}
		}
		if err == nil && life.AutoPort {
			var lookErr error
			server.Exposed, lookErr = isExposed(life.Port)
			if lookErr != nil {
				h.warn(id, fmt.Errorf("cannot tell whether port %d is open to the network: %w", life.Port, lookErr))
			}
		}
		// An unknown answer is not ready, but no cause to give up early either.
		if err == nil || errors.Is(err, ErrMismatch) {
			return server, err
		}
		if ctx.Err() == nil && isWorthTelling(err, life) {
			refusal = err
		} else if now := time.Now(); now.After(nextSearch) && life.Retained == nil && awaitsListener(life) {
			elsewhere = cmp.Or(h.whereabouts(life), elsewhere)
			nextSearch = whereaboutsDue(time.Now(), began, time.Duration(life.ReadyTimeout))
		}
		// A child listens within microseconds of binding, which raises no event. The
		// runtime's timers cannot sleep for less than a millisecond, so this does without them.
		if hurry > 0 {
			hurry--
			_ = unix.Nanosleep(&unix.Timespec{Nsec: 20_000}, nil)
			continue
		}
		timer.Reset(pause)
		select {
		case <-ctx.Done():
			return Server{Refusal: cmp.Or(refusal, elsewhere)}, ctx.Err()
		case <-timer.C:
			pause = min(pause*2, slowest)
		case <-hints:
			if _, err := os.Lstat(life.Socket); err == nil {
				pause = time.Millisecond
				hurry = 3
			}
		}
	}
}

// awaitsListener is also true of a check where there is a port, since that is most likely what it checks.
func awaitsListener(life record.Life) bool {
	return life.Ready.Kind == spec.ReadySocket || life.Address() != ""
}

// isWorthTelling reports whether a probe's error adds to "it timed out". That is so
// of a failed HTTP request, and of a look that could not be made.
func isWorthTelling(err error, life record.Life) bool {
	if errors.Is(err, ErrCheckFailed) {
		return life.Ready.HTTP != ""
	}
	return !errors.Is(err, proc.ErrUnsettled) && !errors.Is(err, proc.ErrGone) && !errors.Is(err, probe.ErrNoListener)
}

// Probe is Connect, with the life's check or HTTP request if it has one.
func (h *Host) Probe(ctx context.Context, id string, life record.Life, command proc.Command) (Server, error) {
	try := func(ctx context.Context) error { return h.Check(ctx, life, life.Ready, command) }
	if life.Ready.Kind == spec.ReadyCheck {
		if err := patiently(ctx, life, try); errors.Is(err, ErrCheckFailed) {
			return Server{}, fmt.Errorf("%w: %w", probe.ErrNoListener, err)
		} else if err != nil {
			return Server{}, err
		}
	}
	server, err := h.Connect(ctx, id, life)
	if err == nil && life.Ready.HTTP != "" {
		err = patiently(ctx, life, try)
	}
	return server, err
}

// patiently runs a check until it answers. A slow check cannot be told from one that
// hangs, so it lets the first run on, and tries others beside it, each for twice as long as the last.
func patiently(ctx context.Context, life record.Life, check func(context.Context) error) error {
	var running sync.WaitGroup
	defer running.Wait()
	ctx, finish := context.WithCancelCause(ctx)
	defer finish(nil)
	errPassed := errors.New("another try has passed")
	running.Go(func() {
		patience := min(time.Duration(life.ReadyTimeout)/5, 3*time.Second)
		for pause := patience; ; pause = 250 * time.Millisecond {
			select {
			case <-ctx.Done():
				return
			case <-time.After(pause):
			}
			try, cancel := context.WithTimeout(ctx, patience)
			if err := check(try); err == nil {
				finish(errPassed)
			} else if try.Err() != nil {
				patience = min(2*patience, time.Hour)
			}
			cancel()
		}
	})
	if err := check(ctx); !errors.Is(context.Cause(ctx), errPassed) {
		return err
	}
	return nil
}
