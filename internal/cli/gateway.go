package cli

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/signal"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/spool"
	"github.com/holdfast/holdfast/internal/gateway"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/systemd"
)

func (a *app) gatewayCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "gateway",
		Short: "Serve HTTP and TCP, waking the process that each client names",
		Long: `Run the reverse proxy that the gateway block of the service files describes, in
the foreground, and print the address on which it listens. It does no
authentication. With this block, a request for alice.localhost ensures
app@alice, and is answered by it; a connection to port 6379 ensures cache, and
is joined to it:

  gateway {
    listen = "127.0.0.1:8080"
    route "app" { host = "{instance}.localhost" }
    tcp "cache" { listen = "127.0.0.1:6379" }
  }

It is only a client of the daemon, so a member of the access group can run it.
SIGHUP rereads the files and the certificates, and reopens the access log.
SIGTERM and SIGINT let open requests and connections finish first; a second
signal does not wait.`,
		Example: "  holdfast gateway &\n  curl -H 'Host: alice.localhost' 127.0.0.1:8080",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			config, err := places.Config(a.configFlag)
			if err != nil {
				return err
			}
			return a.runGateway(command.Context(), config)
		},
	}
}

func (a *app) runGateway(ctx context.Context, config string) error {
	reloads, stops := make(chan os.Signal, 1), make(chan os.Signal, 2)
	signal.Notify(reloads, unix.SIGHUP)
	signal.Notify(stops, unix.SIGTERM, unix.SIGINT)
	signal.Notify(make(chan os.Signal, 1), unix.SIGPIPE)         // a stranger can cause a line of log, which may have no reader
	stderr := promptly{spool.New(a.stderr, func(int, error) {})} // There is nowhere else to tell of a loss.
	defer stderr.Flush(time.Second)
	logger := log.New(stderr, "holdfast: ", log.LstdFlags|log.Lmsgprefix)
	if systemd.IsJournal(os.Stderr) {
		logger = log.New(stderr, "", 0)
	}
	client := ipc.NewClient(a.dir.Control())
	defer client.Close()
	g, err := gateway.Listen(gateway.Options{Config: config, Ensure: a.reviving(client), Socket: a.dir.Control(), Log: logger, Stdout: a.stdout})
	if err != nil {
		return err
	}
	addresses := g.Addresses()
	systemd.Ready("listening on " + addresses.Main)
	if a.json {
		_ = printJSON(a, addresses)
	} else {
		fmt.Fprintln(a.stdout, addresses.Main)
	}
	failed := make(chan error, 1)
	go func() { failed <- g.Serve() }() // Only now, so that no line of the access log comes before the address.

	for {
		select {
		case err := <-failed:
			return err
		case <-reloads:
			if err := g.Reload(); err != nil {
				logger.Printf("the last good configuration stays in force: %v", err)
			} else {
				logger.Print("reloaded")
			}
		case <-stops:
			systemd.Stopping()
			patience, cancel := context.WithCancel(ctx)
			go func() {
				<-stops
				cancel()
			}()
			if left := g.Drain(patience); left > 0 {
				logger.Printf("connections cut at exit: %d", left)
			}
			cancel()
			return nil
		}
	}
}

// promptly waits only a moment for each line to be written. Stderr may be one
// pipe with the access log, and serving must go on when nobody reads that.
type promptly struct{ *spool.Writer }

func (p promptly) Write(line []byte) (int, error) {
	defer p.Flush(20 * time.Millisecond)
	return p.Writer.Write(line)
}

// reviving returns an ensure that starts a missing daemon, as any command does
// for a user who may. The gateway itself asks again.
func (a *app) reviving(client *ipc.Client) func(context.Context, ipc.EnsureRequest) (ipc.Result, error) {
	var starting sync.Mutex
	return func(ctx context.Context, request ipc.EnsureRequest) (ipc.Result, error) {
		result, err := client.Ensure(ctx, request)
		if _, answered := errors.AsType[*ipc.Error](err); err == nil || answered || ctx.Err() != nil || !starting.TryLock() {
			return result, err
		}
		defer starting.Unlock()
		// Only the text: to a member, a daemon that is restarting looks like a refusal.
		if _, cause := a.connect(context.WithoutCancel(ctx)); cause != nil {
			err = fmt.Errorf("%w; %s", err, cause.Error())
		}
		return result, err
	}
}
