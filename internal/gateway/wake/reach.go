package wake

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/unixsock"
	"github.com/holdfast/holdfast/ipc"
)

// Patience is how long to go on trying something that should be there already.
const Patience = 10 * time.Second

// Reach connects to the process of an ID, and returns the last answer about it.
// Life is an earlier answer, of any age. Ensure must ask anew at each call.
//
// An address alone proves nothing: its process may have been stopped since, and
// the port given to another ID. So Reach connects first, and then asks again. If
// the same process still has the address, then it had it in between; and since the
// daemon looks for connections only after the last ensure, it will see this one.
func Reach(ctx context.Context, life ipc.Result, ensure func() (ipc.Result, error)) (net.Conn, ipc.Result, error) {
	var backoff Backoff
	for {
		conn, dialErr := dial(ctx, life, backoff.limit)
		now, err := ensure()
		same := err == nil && Same(life, now)
		if dialErr == nil {
			if same {
				return conn, now, nil
			}
			_ = conn.Close()
		}
		switch {
		case err != nil:
			return nil, now, err
		case !same:
			life, backoff = now, Backoff{}
		case errors.Is(dialErr, fs.ErrPermission), !queueIsFull(dialErr) && backoff.Spent() > Patience, !backoff.Wait(ctx):
			return nil, now, fmt.Errorf("%w: %w", Unreachable, dialErr)
		}
	}
}

// Same reports whether two answers are about one process at one address.
func Same(a, b ipc.Result) bool {
	return a.Generation == b.Generation && a.PID == b.PID && a.Address == b.Address && a.Socket == b.Socket
}

// dial gives up soon, because TCP meets a full accept queue with silence, and
// would itself try again only after whole seconds.
func dial(ctx context.Context, life ipc.Result, extra time.Duration) (net.Conn, error) {
	if life.Address == "" {
		return unixsock.Dial(ctx, life.Socket)
	}
	dialer := net.Dialer{Timeout: 50*time.Millisecond + 4*extra}
	return dialer.DialContext(ctx, "tcp", life.Address)
}

func queueIsFull(err error) bool {
	failure, ok := errors.AsType[net.Error](err)
	return errors.Is(err, unix.EAGAIN) || ok && failure.Timeout()
}

// Backoff spaces out tries. The zero value is ready for the first.
type Backoff struct {
	began time.Time
	limit time.Duration
}

// Wait pauses, a little longer each time, and reports whether ctx still lives.
func (b *Backoff) Wait(ctx context.Context) bool {
	if b.began.IsZero() {
		b.began = time.Now()
	}
	b.limit = min(2*b.limit+2*time.Millisecond, 250*time.Millisecond)
	select {
	case <-time.After(b.limit/2 + rand.N(b.limit/2)):
		return true
	case <-ctx.Done():
		return false
	}
}

// Spent is the time since the first Wait.
func (b *Backoff) Spent() time.Duration {
	if b.began.IsZero() {
		return 0
	}
	return time.Since(b.began)
}
