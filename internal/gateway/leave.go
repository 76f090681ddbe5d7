package gateway

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/internal/gateway/wake"
)

// A connection that closes under a request leaves the sender unable to tell whether a
// process has seen it, so it cannot be sent again. The http.Server's Shutdown does that
// to connections that are in the kernel's queue, that it has yet to read from, and that
// are between requests. So a gateway that is stopping first lets those run out.

const (
	// handshakeTime is how long the connections that are being made have to arrive.
	handshakeTime = 25 * time.Millisecond
	// lastCallTime is how long a quiet connection may still bring a request. Another gateway keeps one for maxRest.
	lastCallTime = 3 * maxRest
	// handBackTime is how long forwarded requests go on waiting. Other gateways are
	// refused from the stop until the next gateway starts, and bear that for wake.Patience.
	handBackTime = wake.Patience / 2
	// closingLook is the time between two looks at what is left.
	closingLook = 2 * time.Millisecond
)

var errStopping = fmt.Errorf("%w: this gateway is stopping, and has handed the request back to the one that forwarded it", wake.Unavailable)

// untilHandBack runs a wait on behalf of another gateway, and ends it when this one must go.
func (p *proxy) untilHandBack(ctx context.Context, wait func(context.Context) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(p.waitingForPeers, cancel)()
	err := wait(ctx)
	if err != nil && p.waitingForPeers.Err() != nil {
		return errStopping
	}
	return err
}

// closeIfStopping makes an answer the last on its connection.
func (p *proxy) closeIfStopping(header http.Header) {
	if p.stopping.Load() {
		header.Set("Connection", "close")
	}
}

// listenForHTTP declines multipath TCP, whose sockets take no filter.
func listenForHTTP(address string) (*net.TCPListener, error) {
	var config net.ListenConfig
	config.SetMultipathTCP(false)
	socket, err := config.Listen(context.Background(), "tcp", address)
	if err != nil {
		return nil, err
	}
	return socket.(*net.TCPListener), nil
}

// closeGently takes the connections that the kernel has promised, which a close would
// reset. A client that calls meanwhile is not heard, and is refused when it calls again.
func (l *listener) closeGently(ctx context.Context, limit time.Duration) error {
	defer l.Close()
	if err := l.control(ignoreNewCalls); err != nil {
		return err
	}
	for began := time.Now(); sleep.For(ctx, handshakeTime) == nil && time.Since(began) < limit; {
		var info *unix.TCPInfo
		err := l.control(func(fd int) (err error) {
			info, err = unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
			return err
		})
		// Of a listener, Unacked is the length of its queue. At max_connections that may never get shorter.
		if err != nil || info.Unacked == 0 || len(l.places.taken) == cap(l.places.taken) {
			return err
		}
	}
	return nil
}

// ignoreNewCalls has a socket drop each segment that has the flag SYN.
func ignoreNewCalls(fd int) error {
	const flagsAt, syn, whole = 13, 0x02, 1<<32 - 1
	program := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_B | unix.BPF_ABS, K: flagsAt},
		{Code: unix.BPF_JMP | unix.BPF_JSET | unix.BPF_K, K: syn, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: 0},
		{Code: unix.BPF_RET | unix.BPF_K, K: whole},
	}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]})
}

func (l *listener) control(use func(fd int) error) error {
	raw, err := l.SyscallConn()
	if err != nil {
		return err
	}
	var failure error
	if err := raw.Control(func(fd uintptr) { failure = use(int(fd)) }); err != nil {
		return err
	}
	return failure
}

// awaitLastCalls returns once no connection is likely to bring another request.
func (g *Gateway) awaitLastCalls(ctx context.Context) {
	select {
	case <-g.served.raised: // by when each connection has been counted
	case <-time.After(g.lastCall):
	case <-ctx.Done():
	}
	for busy := time.Now(); g.listener.expected.Load() > 0 && time.Since(busy) < g.lastCall && sleep.For(ctx, closingLook) == nil; {
		if g.proxy.open.Load() > 0 {
			busy = time.Now()
		}
	}
}
