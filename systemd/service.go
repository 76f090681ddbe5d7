// Package systemd is holdfast's side of running as a systemd service: the unit
// files, socket activation, notifications and the watchdog. Outside systemd the
// last three do nothing.
package systemd

import (
	"context"
	"fmt"
	"net"
	"os"
	"strings"
	"time"

	"github.com/coreos/go-systemd/v22/activation"
	"github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sys/unix"
)

// Listener returns the socket that systemd has passed on, or nil.
func Listener() (net.Listener, error) {
	files := activation.Files(true)
	if len(files) == 0 {
		return nil, nil
	}
	defer func() {
		for _, file := range files {
			_ = file.Close()
		}
	}()
	listener, err := net.FileListener(files[0])
	if _, isUnix := listener.(*net.UnixListener); err != nil || !isUnix || len(files) > 1 {
		return nil, fmt.Errorf("cannot use the %d socket(s) from systemd: the socket unit must have one ListenStream, a path", len(files))
	}
	return listener, nil
}

// Supervised reports whether systemd listens for this process's notifications.
func Supervised() bool { return os.Getenv("NOTIFY_SOCKET") != "" }

// Ready says that the service has started, and sets its status line.
func Ready(status string) { notify(daemon.SdNotifyReady + "\n" + statusLine(status)) }

// Status sets the line that `systemctl status` shows.
func Status(status string) { notify(statusLine(status)) }

// Stopping says that the service is on its way out.
func Stopping() { notify(daemon.SdNotifyStopping) }

func statusLine(status string) string { return "STATUS=" + strings.ReplaceAll(status, "\n", " ") }

// notify leaves the environment as it is, or later notifications would be lost.
func notify(state string) { _, _ = daemon.SdNotify(false, state) }

// Watchdog feeds systemd's watchdog for as long as alive succeeds, until ctx
// ends. It returns at once if the unit has no watchdog.
func Watchdog(ctx context.Context, alive func(context.Context) error) {
	period, err := daemon.SdWatchdogEnabled(false)
	if err != nil || period == 0 {
		return
	}
	// Three tries a period, so that one slow check is not fatal.
	ticker := time.NewTicker(period / 3)
	defer ticker.Stop()
	for {
		check, cancel := context.WithTimeout(ctx, period/2)
		if alive(check) == nil {
			notify(daemon.SdNotifyWatchdog)
		}
		cancel()
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

// IsJournal reports whether file is connected to the journal.
func IsJournal(file *os.File) bool {
	var info unix.Stat_t
	return unix.Fstat(int(file.Fd()), &info) == nil && os.Getenv("JOURNAL_STREAM") == fmt.Sprintf("%d:%d", info.Dev, info.Ino)
}
