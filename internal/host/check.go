package host

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/internal/sys/unixsock"
)

// ErrCheckFailed says that a check was made, and the child did not pass. Any
// other error means that holdfast could not make the check.
var ErrCheckFailed = errors.New("the check fails")

// Check makes the HTTP request or runs the shell command of a check, once.
// Command is the child's own, and lends the check its environment, directory and user.
func (h *Host) Check(ctx context.Context, life record.Life, check spec.Ready, command proc.Command) error {
	if check.HTTP != "" {
		err := get(ctx, life, check.HTTP)
		if err != nil && ctx.Err() == nil && !record.Transient(err) && !errors.Is(err, unix.EADDRNOTAVAIL) {
			return fmt.Errorf("%w: GET %s: %w", ErrCheckFailed, check.HTTP, err)
		}
		return err
	}
	switch exit, err := h.RunShell(ctx, check.Target, command); {
	case err != nil:
		return fmt.Errorf("cannot run the check: %w", err)
	case exit.Signal != nil:
		return fmt.Errorf("%w: it was killed by SIG%s", ErrCheckFailed, *exit.Signal)
	case exit.Code == nil:
		return errors.New("nobody saw how the check ended")
	case *exit.Code != 0:
		return fmt.Errorf("%w: it exited with code %d", ErrCheckFailed, *exit.Code)
	}
	return nil
}

// get requests a path from the life's address, or else its socket, and wants a 2xx. It follows no
// redirect, uses no proxy and reads no body.
func get(ctx context.Context, life record.Life, path string) (err error) {
	var conn net.Conn
	address := life.Address()
	if address != "" {
		conn, err = new(net.Dialer).DialContext(ctx, "tcp", address)
	} else {
		err = probe.Pinned(life.Socket, func(pinned string) (err error) {
			conn, err = unixsock.Dial(ctx, pinned)
			return err
		})
	}
	if err != nil {
		// A dial keeps the deadline by a clock of its own, and can give up just before ctx does.
		if deadline, has := ctx.Deadline(); has && !time.Now().Before(deadline) {
			<-ctx.Done()
		}
		return cmp.Or(ctx.Err(), err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Unix(1, 0)) })()
	request, err := http.NewRequest(http.MethodGet, "http://"+cmp.Or(address, "localhost")+path, nil)
	if err != nil {
		return err
	}
	request.Close = true
	request.Header.Set("User-Agent", "holdfast")
	err = request.Write(conn)
	const maxHead = 64 << 10
	for reply := bufio.NewReader(io.LimitReader(conn, maxHead)); err == nil; {
		var response *http.Response
		response, err = http.ReadResponse(reply, request) //nolint:bodyclose // closing would read it; the connection is closed instead
		switch {
		case err != nil, response.StatusCode/100 == 1:
		case response.StatusCode/100 == 2:
			return nil
		default:
			return fmt.Errorf("the answer is %d", response.StatusCode)
		}
	}
	return cmp.Or(ctx.Err(), err)
}
