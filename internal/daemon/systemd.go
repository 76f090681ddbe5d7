package daemon

import (
	"context"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/systemd"
)

// reportToSystemd announces readiness, and keeps the status line up to date.
func (d *daemon) reportToSystemd() {
	systemd.Ready(d.statusLine())
	for {
		select {
		case <-d.ctx.Done():
			return
		case <-d.changed:
			// An event comes just before the change of state that it tells of.
			settle(d.ctx, 500*time.Millisecond)
			systemd.Status(d.statusLine())
		}
	}
}

func (d *daemon) statusLine() string {
	entries, _ := d.supervisor.BriefStatus()
	var live, retained int
	for _, entry := range entries {
		switch entry.State {
		case ipc.StateRetained:
			retained++
		case ipc.StateDormant, ipc.StateBackoff:
		default:
			live++
		}
	}
	line := fmt.Sprintf("%d live, %d retained", live, retained)
	if retained > 0 {
		line += ": see holdfast status --retained"
	}
	return line
}

// checkAlive does what a caller does, through the socket, the server, the
// supervisor's locks and the state directory.
func (d *daemon) checkAlive(ctx context.Context) error {
	client := ipc.NewClient(d.Dir.Control())
	defer client.Close()
	_, err := client.Status(ctx, "holdfast-watchdog")
	if err != nil && d.ctx.Err() == nil {
		d.log.Warn().Err(err).Msg("the liveness check failed")
	}
	return err
}
