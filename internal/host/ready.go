package host

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/internal/sys/proc"
)

// AwaitReady returns the serving process once a life is usable. Command is the
// child's, and lends a check its environment, directory and user.
func (h *Host) AwaitReady(ctx context.Context, id string, life record.Life, command proc.Command) (proc.Identity, error) {
	var hints <-chan struct{}
	slowest := 25 * time.Millisecond
	switch life.Ready.Kind {
	case spec.ReadySocket:
		changed, cancel, watching := h.watcher.Signal(filepath.Dir(life.Socket))
		defer cancel()
		if hints = changed; watching {
			slowest = 100 * time.Millisecond
		}
	case spec.ReadyCheck:
		slowest = 250 * time.Millisecond
	case spec.ReadyNotify:
		if err := h.awaitNotify(ctx, id, life); err != nil {
			return proc.Identity{}, err
		}
	}
	if life.Retained != nil {
		slowest *= 4 // this may go on for days
	}
	timer := time.NewTimer(slowest)
	defer timer.Stop()
	for pause, hurry := time.Millisecond, 0; ; {
		server, err := h.Answers(ctx, life, command)
		if err == nil && life.AccessGroup != "" && life.Ready.Kind == spec.ReadySocket {
			if err := share(life, server); err != nil {
				h.warn(id, fmt.Errorf("cannot open %s to group %s: %w", life.Socket, life.AccessGroup, err))
			}
		}
		// An unknown answer is not ready, but no cause to give up early either.
		if err == nil || errors.Is(err, ErrMismatch) {
			return server, err
		}
		// listen follows bind within microseconds and raises no event, and
		// the runtime's timers cannot sleep for less than a millisecond.
		if hurry > 0 {
			hurry--
			_ = unix.Nanosleep(&unix.Timespec{Nsec: 20_000}, nil)
			continue
		}
		timer.Reset(pause)
		select {
		case <-ctx.Done():
			return proc.Identity{}, ctx.Err()
		case <-timer.C:
			pause = min(pause*2, slowest)
		case <-hints:
			if _, err := os.Lstat(life.Socket); err == nil {
				pause, hurry = time.Millisecond, 3
			}
		}
	}
}

// Answers is Server, after running the life's check if it has one.
func (h *Host) Answers(ctx context.Context, life record.Life, command proc.Command) (proc.Identity, error) {
	if life.Ready.Kind == spec.ReadyCheck {
		if err := h.check(ctx, life.Ready.Target, command); err != nil {
			return proc.Identity{}, err
		}
	}
	return h.Server(ctx, life)
}

// check runs script outside the child's tree, and leaves nothing of it behind.
func (h *Host) check(ctx context.Context, script string, command proc.Command) error {
	if command.Env == nil {
		return errors.New("cannot run the check: the child's command is no longer on record")
	}
	command.Path, command.Args, command.DiesWithUs = "/bin/sh", []string{"sh", "-c", script}, true
	shell, err := h.parent.Spawn(command, proc.Tree{})
	if err != nil {
		return err
	}
	defer h.Forget(shell)
	exit, err := h.AwaitProcess(ctx, shell)
	h.parent.KillGroup(shell)
	if err == nil && (exit.Code == nil || *exit.Code != 0) {
		return fmt.Errorf("%w: the check fails", probe.ErrNoListener)
	}
	return err
}

func (h *Host) awaitNotify(ctx context.Context, id string, life record.Life) error {
	h.mu.Lock()
	a := h.attended[id]
	h.mu.Unlock()
	if a == nil || a.notify == nil {
		return fmt.Errorf("nothing listens for the notification of generation %d", life.Generation)
	}
	select {
	case <-a.notify.ready:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// notifySocket receives sd_notify messages. Only the child's user can reach it.
// It is read for the child's whole life, because senders fail or block otherwise.
type notifySocket struct {
	conn  *net.UnixConn
	ready chan struct{}
	done  chan struct{}
}

func listenNotify(path string) (*notifySocket, error) {
	_ = unix.Unlink(path)
	conn, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: path, Net: "unixgram"})
	if err != nil {
		return nil, err
	}
	// It is for whoever the directory is for.
	var dir unix.Stat_t
	if err = unix.Stat(filepath.Dir(path), &dir); err == nil {
		err = os.Lchown(path, int(dir.Uid), -1)
	}
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	n := &notifySocket{conn, make(chan struct{}), make(chan struct{})}
	announce := sync.OnceFunc(func() { close(n.ready) })
	go func() {
		defer close(n.done)
		message := make([]byte, 4096)
		for {
			size, err := conn.Read(message)
			if errors.Is(err, net.ErrClosed) {
				return
			}
			if slices.Contains(strings.Split(string(message[:size]), "\n"), "READY=1") {
				announce()
			}
		}
	}()
	return n, nil
}

func (n *notifySocket) close() {
	_ = n.conn.Close()
	<-n.done
}
