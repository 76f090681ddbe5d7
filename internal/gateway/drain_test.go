package gateway

import (
	"context"
	"errors"
	"io"
	"net"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/gateway/notice"
	"github.com/holdfast/holdfast/ipc"
)

func drainOf(generation uint64) notice.Drain {
	return notice.Drain{ID: "app@a", Generation: generation, Within: time.Minute}
}

// The daemon's answer was sent before the stop began, and is read after the gateway has said that nothing is open.
func TestAnAnswerFromBeforeADrainVouchesForNothing(t *testing.T) {
	for late := range int64(2) {
		old, next := newProcess(t, "old", 1), newProcess(t, "next", 2)
		var asked atomic.Int64
		var p *pool
		p = newPool(func(context.Context, ipc.EnsureRequest) (ipc.Result, error) {
			n := asked.Add(1) - 1
			if n > late {
				return next.Result, nil
			}
			if n == late {
				p.Drain(drainOf(1))
			}
			return old.Result, nil
		})
		check.Same(t, "the answer", post(t, p, "!"), "next!")
		if late == 0 {
			check.Same(t, "the connections to the old life", old.connections.Load(), 0)
		}
	}
}

// A server that stops gracefully would wait for that connection, and the connection for the next life.
func TestADrainClosesAConnectionThatAwaitsItsConfirmation(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check.NoError(t, err)
	defer listener.Close()
	p := newPool(func(ctx context.Context, _ ipc.EnsureRequest) (ipc.Result, error) {
		<-ctx.Done()
		return ipc.Result{}, ctx.Err()
	})
	b := p.use(target{id: "app@a"})
	b.life = ipc.Result{ID: "app@a", Generation: 1, Address: listener.Addr().String()}
	go func() { _, _, _ = b.connect(t.Context(), time.Hour, 10, nil) }() // It ends with the test.
	conn, err := listener.Accept()
	check.NoError(t, err)
	defer conn.Close()
	p.Drain(drainOf(1))
	_, err = io.ReadAll(conn)
	check.NoError(t, err)
}

func TestADrainEndsWithItsOwnLifesLastConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPool(nil)
		b := p.use(target{id: "app@a"})
		open := func(generation uint64) *link {
			ours, _ := net.Pipe()
			life := ipc.Result{Generation: generation}
			l, err := b.newLink(b.hold(ours, life), life)
			check.NoError(t, err)
			return l
		}
		busy, later := open(1), open(2)
		defer later.close()
		b.rest(open(1))
		began := time.Now()
		time.AfterFunc(time.Millisecond, func() { b.rest(busy) })
		p.Drain(drainOf(1))
		check.Same(t, "the wait", time.Since(began), time.Millisecond)
		check.Same(t, "the number of connections left", len(b.held), 1)
	})
}

func TestNoAnswerIsUsedUntilTheDaemonKnowsOfTheGateway(t *testing.T) {
	var up bool
	var calls string
	ensure := announced(func() error {
		calls += "open "
		if !up {
			return errors.New("refused")
		}
		return nil
	}, func(context.Context, ipc.EnsureRequest) (ipc.Result, error) {
		calls += "ensure "
		up = true
		return ipc.Result{}, nil
	})
	_, err := ensure(t.Context(), ipc.EnsureRequest{})
	check.NoError(t, err)
	check.Same(t, "the calls", calls, "open ensure open ensure ")
}
