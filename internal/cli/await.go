package cli

import (
	"context"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/cli/systemctl"
	"github.com/holdfast/holdfast/ipc"
)

// answerTime is how long a daemon may leave a status unanswered before it counts as paused or stuck.
const answerTime = 10 * time.Second

var errUnitFails = &ipc.Error{Kind: ipc.KindUnavailable, Message: "the daemon cannot start"}

// await returns what send does, unless the daemon turns out unable to start.
// systemd holds the socket open meanwhile, so send itself would wait for ever.
// It is then left behind, and the command must end.
func await[Reply any](ctx context.Context, a *app, send func() (Reply, error)) (Reply, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type answer struct {
		reply Reply
		err   error
	}
	answers := make(chan answer, 2)
	go func() {
		reply, err := send()
		answers <- answer{reply, err}
	}()
	defer time.AfterFunc(2*time.Second, func() {
		if err := a.watchSilence(ctx); err != nil {
			answers <- answer{err: err}
		}
	}).Stop()
	first := <-answers
	return first.reply, first.err
}

// exchange is await for a client that is used once.
func (a *app) exchange(ctx context.Context, client *ipc.Client, send func(*ipc.Client) error) error {
	defer client.Close()
	_, err := await(ctx, a, func() (struct{}, error) { return struct{}{}, send(client) })
	return err
}

// watchSilence tells a slow request from one that nobody has picked up. It
// returns nil once a daemon answers a status, which is behind the request in the queue.
func (a *app) watchSilence(ctx context.Context) error {
	ctx, heard := context.WithCancel(ctx)
	defer heard()
	go func() {
		defer heard()
		client := ipc.NewClient(a.dir.Control())
		defer client.Close()
		_, _ = client.Status(ctx, "any") // what breaks this breaks the request too
	}()
	unit, installed := systemctl.Find(a.dir)
	var last systemctl.Progress
	for began := time.Now(); ; {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(700 * time.Millisecond):
		}
		if installed {
			// If systemd cannot be asked, the warning below is all that is known.
			now, err := unit.Manager.Progress(ctx)
			if how := now.FailureSince(last); err == nil && how != "" {
				return fmt.Errorf("%w: %s has failed (%s); `%s` says why. The request stays queued, and may be carried out once it starts",
					errUnitFails, systemctl.Service, how, unit.Manager.Journal())
			}
			last = now
		}
		if time.Since(began) > answerTime && ctx.Err() == nil {
			a.silenceWarning.Do(func() {
				a.warnf("warning: still waiting for the daemon, which is paused, stuck or not starting; see `holdfast doctor` and %s", a.daemonLog())
			})
		}
	}
}
