package cli

import (
	"context"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/ipc"
)

// showProgress says on a terminal what a slow request waits for, until done is called.
func (a *app) showProgress(ctx context.Context, id string) (done func()) {
	columns, _, ok := terminalSize(a.stderr)
	if !ok {
		return func() {}
	}
	ctx, cancel := context.WithCancel(ctx)
	began, finished := time.Now(), make(chan struct{})
	timer := time.AfterFunc(500*time.Millisecond, func() {
		defer close(finished)
		const eraseLine = "\r\x1b[K"
		defer fmt.Fprint(a.stderr, eraseLine)
		client := ipc.NewClient(a.dir.Control())
		defer client.Close()
		for doing := "waiting for the daemon"; ctx.Err() == nil; {
			if now, ok := activity(ctx, client, id); ok {
				doing = now
			}
			// A line that wraps could not be erased.
			line := []rune(shell.Printable(fmt.Sprintf("%s (%s): %s", id, duration.Format(time.Since(began).Round(time.Second)), doing)))
			fmt.Fprint(a.stderr, eraseLine, "\x1b[?7l", string(line[:min(len(line), columns-1)]), "\x1b[?7h")
			select {
			case <-ctx.Done():
			case <-time.After(250 * time.Millisecond):
			}
		}
	})
	return func() {
		cancel()
		if !timer.Stop() {
			<-finished
		}
	}
}

func activity(ctx context.Context, client *ipc.Client, id string) (string, bool) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	status, err := client.Status(ctx, id)
	if err != nil || len(status.IDs) != 1 {
		return "", false
	}
	entry := status.IDs[0]
	doing := string(entry.State)
	if entry.PID != 0 {
		doing += fmt.Sprint(", pid ", entry.PID)
	}
	if entry.Detail != "" {
		doing += ", " + entry.Detail
	}
	return doing, true
}
