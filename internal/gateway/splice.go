package gateway

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"time"

	"github.com/holdfast/holdfast/internal/sys/hangup"
)

// A connection that one side has finished with is looked at after firstLook, by when
// most have ended, and then ever less often. Any other is looked at each lastLook.
const (
	firstLook = 100 * time.Millisecond
	lastLook  = 5 * time.Second
)

// splice copies both ways, and passes on a half-close or a reset. It ends when both
// have finished, or when one has finished and is seen to have gone: the other might
// keep its end open for ever. Time alone ends nothing. It closes both sockets, and
// returns the bytes that it passed each way.
func splice(ctx context.Context, client, program net.Conn) (received, sent int64) {
	up, down := newStream(program, client), newStream(client, program)
	clientSocket, programSocket := socketOf(client), socketOf(program)
	followStreams(ctx, up, down, clientSocket, programSocket)
	// What was cut short must not look whole to its reader.
	closeSocket(programSocket, !up.whole())
	closeSocket(clientSocket, !down.whole())
	<-up.done
	<-down.done
	return up.bytes, down.bytes
}

// followStreams returns when nothing more can pass.
func followStreams(ctx context.Context, up, down *stream, client, program net.Conn) {
	upDone, downDone := up.done, down.done
	for pause := lastLook; upDone != nil || downDone != nil; {
		select {
		case <-ctx.Done():
			return
		case <-upDone:
			if up.err != nil {
				return
			}
			upDone = nil
			pause = firstLook
		case <-downDone:
			if down.err != nil {
				return
			}
			downDone = nil
			pause = firstLook
		case <-down.deaf:
			up.awaitBriefly()
			return
		case <-time.After(pause):
			switch {
			// TCP's keepalives break the connection of a client on another host that has gone.
			case hangup.Broken(client):
				up.awaitBriefly()
				return
			case upDone == nil && hangup.ByClient(client):
				return
			case downDone == nil && (isClosed(up.deaf) || hangup.Broken(program) || hangup.ByServer(program)):
				return
			}
			pause = min(2*pause, lastLook)
		}
	}
}

// stream is one direction of a splice.
type stream struct {
	// deaf is closed if its receiver takes no more.
	deaf chan struct{}
	// done is closed when its sender has finished, or with err has broken off.
	done  chan struct{}
	bytes int64
	err   error
}

func newStream(to, from net.Conn) *stream {
	s := &stream{deaf: make(chan struct{}), done: make(chan struct{})}
	go func() {
		defer close(s.done)
		s.err = s.copy(to, from)
	}()
	return s
}

// copy does not use splice(2), which would hold two more descriptors for each quiet direction.
func (s *stream) copy(to, from net.Conn) error {
	buffer := make([]byte, 32<<10)
	for {
		n, err := from.Read(buffer)
		// What nobody takes is still read, or a sender might never get as far as reading its answer.
		if n > 0 && !isClosed(s.deaf) {
			written, err := to.Write(buffer[:n])
			s.bytes += int64(written)
			if err != nil {
				close(s.deaf)
			}
		}
		if errors.Is(err, io.EOF) {
			finishWriting(to)
			return nil
		}
		if err != nil {
			return err
		}
	}
}

// whole reports whether the sender has finished in good order.
func (s *stream) whole() bool { return isClosed(s.done) && s.err == nil }

// awaitBriefly lets what a sender left behind be passed on, if the receiver takes it.
func (s *stream) awaitBriefly() {
	select {
	case <-s.done:
	case <-time.After(time.Second):
	}
}

func isClosed(signal chan struct{}) bool {
	select {
	case <-signal:
		return true
	default:
		return false
	}
}

// beneath returns the connection that conn wraps, or nil.
func beneath(conn net.Conn) net.Conn {
	switch wrapper := conn.(type) {
	case *client:
		return wrapper.Conn
	case interface{ NetConn() net.Conn }:
		return wrapper.NetConn()
	}
	return nil
}

func socketOf(conn net.Conn) net.Conn {
	for beneath(conn) != nil {
		conn = beneath(conn)
	}
	return conn
}

// finishWriting half-closes any TLS, and then the socket. It fails only if the peer has gone.
func finishWriting(conn net.Conn) {
	for ; beneath(conn) != nil; conn = beneath(conn) {
		if secure, ok := conn.(*tls.Conn); ok {
			_ = secure.CloseWrite()
		}
	}
	_ = closeWrite(conn)
}

func closeSocket(socket net.Conn, reset bool) {
	if tcp, ok := socket.(*net.TCPConn); ok && reset {
		_ = tcp.SetLinger(0)
	}
	_ = socket.Close()
}

// unread is a connection with some bytes put back.
type unread struct {
	net.Conn
	ahead []byte
}

func (u *unread) Read(data []byte) (int, error) {
	if len(u.ahead) == 0 {
		return u.Conn.Read(data)
	}
	n := copy(data, u.ahead)
	u.ahead = u.ahead[n:]
	return n, nil
}

func (u *unread) NetConn() net.Conn { return u.Conn }
