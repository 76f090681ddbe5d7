package host

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// answerOnce replies to one request with the text, and closes the connection.
func answerOnce(listener net.Listener, text string) {
	conn, err := listener.Accept()
	if err != nil {
		return
	}
	defer conn.Close()
	if _, err := http.ReadRequest(bufio.NewReader(conn)); err == nil {
		_, _ = io.WriteString(conn, text)
	}
}

func TestOnlyA2xxPassesAnHTTPCheck(t *testing.T) {
	r := newRig(t)
	life := socketLife(r)
	listener := listen(t, "unix", life.Socket)
	for answer, want := range map[string]string{
		"HTTP/1.1 204 No Content\r\n\r\n":                         "<nil>",
		"HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 200 OK\r\n\r\n": "<nil>",
		"HTTP/1.1 302 Found\r\nLocation: /\r\n\r\n":               "the check fails: GET /up: the answer is 302",
		"SSH-2.0-server\r\n":                                      "the check fails: GET /up: malformed",
		"HTTP/1.1 200 OK\r\nX: " + strings.Repeat("x", 100<<10):   "the check fails",
		"": "the check fails",
	} {
		go answerOnce(listener, answer)
		check.Mentions(t, errorText(r.Check(t.Context(), life, spec.Ready{HTTP: "/up"}, proc.Command{})), want)
	}
}

func TestACheckThatIsGivenUpHasNotFailed(t *testing.T) {
	r := newRig(t)
	life := socketLife(r)
	listen(t, "unix", life.Socket) // which never answers
	ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
	defer cancel()
	err := r.Check(ctx, life, spec.Ready{HTTP: "/"}, proc.Command{})
	check.Same(t, "whether it ran out", errors.Is(err, context.DeadlineExceeded), true)
	check.Same(t, "whether it failed", errors.Is(err, ErrCheckFailed), false)
}

func TestALaterTryCanPassWhileTheFirstHangs(t *testing.T) {
	first := make(chan struct{}, 1)
	first <- struct{}{}
	check.NoError(t, patiently(t.Context(), record.Life{ReadyTimeout: ipc.Duration(5 * time.Millisecond)}, func(ctx context.Context) error {
		select {
		case <-first:
			<-ctx.Done()
			return ctx.Err()
		default:
			return nil
		}
	}))
}

func TestOnlyASocketThatNobodyHasIsClearedAway(t *testing.T) {
	r := newRig(t)
	life := socketLife(r)
	listener := listen(t, "unix", life.Socket).(*net.UnixListener)
	listener.SetUnlinkOnClose(false)
	outsider, err := r.ClearAddress(t.Context(), "a", life)
	check.NoError(t, err)
	check.Same(t, "the outsider", *outsider, Outsider{Address: life.Socket, PID: os.Getpid()})

	check.NoError(t, listener.Close())
	outsider, err = r.ClearAddress(t.Context(), "a", life)
	check.NoError(t, err)
	check.Same(t, "the outsider once it has closed", outsider, nil)
	check.NoError(t, os.WriteFile(life.Socket, nil, 0o600)) // which fails if the socket is still there
	_, err = r.ClearAddress(t.Context(), "a", life)
	check.Mentions(t, errorText(err), "a regular file, not a socket")
}
