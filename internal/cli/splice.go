package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/gateway/wake"
	"github.com/holdfast/holdfast/internal/sys/hangup"
	"github.com/holdfast/holdfast/ipc"
)

func (a *app) connectCommand() *cobra.Command {
	var o options
	command := &cobra.Command{
		Use:   "connect ID [-- CMD...]",
		Short: "Ensure ID, and join stdin and stdout to its socket or port",
		Long: `Ensure ID, connect to its port or else its socket, and copy stdin to it and its
answers to stdout. The end of either direction is passed on, and the other goes
on. While the connection is open, ID is not idle.

The flags and CMD are those of "holdfast ensure", and so are the exit codes of
an ID that does not come up. A connection that breaks exits 1.`,
		Example: `  ssh -o ProxyCommand='holdfast connect box@%h' alice
  holdfast connect gopls --idle-timeout 10min -- gopls -listen 'unix;{socket}'`,
	}
	o.declare(command)
	command.RunE = func(command *cobra.Command, args []string) error {
		request, err := o.parse(command, args)
		if err != nil {
			return err
		}
		conn, err := a.reach(command.Context(), request)
		if err != nil {
			return err
		}
		defer conn.Close()
		if err := splice(conn.(stream), a.stdin, a.stdout); err != nil {
			a.warnf("the connection to %s broke: %v", shell.Printable(request.ID), err) // never as JSON, into the stream
			return exitFailure
		}
		return nil
	}
	return command
}

func (a *app) reach(ctx context.Context, request ipc.EnsureRequest) (net.Conn, error) {
	ensure := func() (ipc.Result, error) {
		done := a.showProgress(ctx, request.ID)
		result, err := a.request(ctx, (*ipc.Client).Ensure, request)
		done()
		if err == nil && result.Outcome != ipc.OutcomeReady && result.Outcome != ipc.OutcomeRunning {
			err = a.conclude(result)
		}
		return result, err
	}
	dialing := ctx
	if request.Timeout > 0 {
		var cancel context.CancelFunc
		dialing, cancel = context.WithTimeout(ctx, time.Duration(request.Timeout))
		defer cancel()
	}
	life, err := ensure()
	if err != nil {
		return nil, err
	}
	a.explain(life)
	conn, _, err := wake.Reach(dialing, life, ensure)
	if errors.Is(err, wake.Unreachable) {
		return nil, a.conclude(ipc.Result{
			ID: life.ID, Outcome: ipc.OutcomeOccupied, Managed: life.Managed, PID: life.PID, Socket: life.Socket, Address: life.Address,
			Reason: string(wake.Unreachable), Message: fmt.Sprintf("it is alive but %v", err),
		})
	}
	return conn, err
}

// stream is a TCP or Unix connection.
type stream interface {
	net.Conn
	CloseWrite() error
}

// splice copies both ways, until the server has said all and will hear no more.
func splice(conn stream, in io.Reader, out io.Writer) error {
	sent := make(chan error, 1)
	go func() {
		// Plain reads and writes: splice(2) would hold a pipe's lock while it waits for the socket.
		_, err := io.Copy(struct{ io.Writer }{conn}, struct{ io.Reader }{in})
		_ = conn.CloseWrite() // which fails only if the server has gone
		sent <- err
	}()
	if _, err := io.Copy(struct{ io.Writer }{out}, struct{ io.Reader }{conn}); err != nil {
		return err
	}
	endOutput(in, out)
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		select {
		case err := <-sent:
			if errors.Is(err, unix.EPIPE) || errors.Is(err, unix.ECONNRESET) {
				return nil // a server need not read all that it is sent
			}
			return err
		case <-time.After(pause):
			if hangup.ByServer(conn) {
				return nil
			}
		}
	}
}

// endOutput lets the reader of stdout see its end. Closing is not enough for a
// socket that is stdin too; any other may be shared, as a script's journal is.
func endOutput(in io.Reader, out io.Writer) {
	input, _ := in.(*os.File)
	output, isFile := out.(*os.File)
	if !isFile {
		return
	}
	inInfo, inErr := input.Stat()
	if outInfo, err := output.Stat(); err == nil && inErr == nil && os.SameFile(inInfo, outInfo) {
		_ = unix.Shutdown(int(output.Fd()), unix.SHUT_WR) // a terminal refuses this
	}
	_ = output.Close()
}
