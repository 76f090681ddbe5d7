package splice

import (
	"bytes"
	"io"
	"net"
)

// wrapper is a connection on top of another, as a tls.Conn is.
type wrapper interface{ NetConn() net.Conn }

// Socket returns the connection beneath all that have a NetConn method.
func Socket(conn net.Conn) net.Conn {
	if outer, wraps := conn.(wrapper); wraps {
		return Socket(outer.NetConn())
	}
	return conn
}

// FinishWriting half-closes any TLS, and then the socket.
func FinishWriting(conn net.Conn) {
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite() // It fails only if the peer has gone.
	}
	if outer, wraps := conn.(wrapper); wraps {
		FinishWriting(outer.NetConn())
	}
}

// ResetOnClose makes the closing of conn's socket a reset.
func ResetOnClose(conn net.Conn) {
	if tcp, ok := Socket(conn).(*net.TCPConn); ok {
		_ = tcp.SetLinger(0) // It fails only if the socket is closed.
	}
}

// Close closes conn's socket, with no farewell of TLS.
func Close(conn net.Conn, reset bool) {
	if reset {
		ResetOnClose(conn)
	}
	_ = Socket(conn).Close()
}

// ReadThrough returns conn with its reads going to reader, which has read ahead in it.
func ReadThrough(conn net.Conn, reader io.Reader) net.Conn { return &readThrough{conn, reader} }

// Unread returns conn with some bytes put back.
func Unread(conn net.Conn, ahead []byte) net.Conn {
	return ReadThrough(conn, io.MultiReader(bytes.NewReader(ahead), conn))
}

type readThrough struct {
	net.Conn
	reader io.Reader
}

func (r *readThrough) Read(data []byte) (int, error) { return r.reader.Read(data) }
func (r *readThrough) NetConn() net.Conn             { return r.Conn }
