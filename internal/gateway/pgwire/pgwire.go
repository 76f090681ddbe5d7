// Package pgwire has the little of PostgreSQL's protocol that it takes to route its
// clients, who ask in the clear before they begin TLS, and cancel a query in the clear too.
package pgwire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"

	"github.com/holdfast/holdfast/internal/gateway/wake"
)

// ALPN is the protocol's name in TLS.
const ALPN = "postgresql"

// What a client sends in the clear begins with its length and a code, of four bytes each.
const (
	openingSize = 8

	cancelRequest = 1234<<16 | 5678
	sslRequest    = 1234<<16 | 5679
	gssRequest    = 1234<<16 | 5680
	// startupMajor is the upper half of the code with which a session begins.
	startupMajor = 3
	// maxCancelSize has room for a pid and the longest secret.
	maxCancelSize = openingSize + 4 + 256
)

var errNeedsTLS = fmt.Errorf("%w: this address finds the server by the name in TLS: connect with sslmode=require, and by host name", wake.BadRequest)

// Opening is what a client has sent before any TLS.
type Opening struct {
	// Ahead has the bytes that were read and not answered, which belong to what follows.
	Ahead []byte
	// Speaks is true if the client has shown that it would understand a Refusal.
	Speaks bool
	// CancelKey is set if the client asks to cancel a query of the session that has this key.
	CancelKey string
}

// ReadOpening answers what a PostgreSQL client may ask first. Of any other, it reads a few bytes.
func ReadOpening(client io.ReadWriter) (Opening, error) {
	for declinedGSS := false; ; declinedGSS = true {
		first := make([]byte, openingSize)
		if _, err := io.ReadFull(client, first[:1]); err != nil {
			return Opening{}, err
		}
		if first[0] != 0 { // No record of TLS begins so, and every one of these lengths does.
			return Opening{Ahead: first[:1]}, nil
		}
		if _, err := io.ReadFull(client, first[1:]); err != nil {
			return Opening{}, err
		}
		switch code := binary.BigEndian.Uint32(first[4:]); {
		case code == gssRequest && !declinedGSS:
			if _, err := io.WriteString(client, "N"); err != nil {
				return Opening{}, err
			}
		case code == sslRequest:
			_, err := io.WriteString(client, "S")
			return Opening{Speaks: true}, err
		case code == cancelRequest:
			return readCancel(client, first)
		case code>>16 == startupMajor:
			return Opening{Speaks: true}, errNeedsTLS
		default:
			return Opening{Ahead: first}, nil
		}
	}
}

func readCancel(client io.Reader, first []byte) (Opening, error) {
	size := binary.BigEndian.Uint32(first)
	if size <= openingSize || size > maxCancelSize {
		return Opening{}, fmt.Errorf("%w: a request to cancel cannot be %d bytes long", wake.BadRequest, size)
	}
	key := make([]byte, size-openingSize)
	if _, err := io.ReadFull(client, key); err != nil {
		return Opening{}, err
	}
	return Opening{Ahead: append(first, key...), CancelKey: string(key)}, nil
}

// FindKey returns a connection that reads as server does, and calls found if the server gives the session a key.
func FindKey(server net.Conn, found func(key string)) net.Conn {
	return &keyFinder{Conn: server, found: found}
}

// keyFinder is a connection to a server, whose first messages it reads along for the session's key.
type keyFinder struct {
	net.Conn
	found func(key string)
	// partial is the start of a message, and done is set once there is no more to look for.
	partial []byte
	done    bool
}

func (f *keyFinder) NetConn() net.Conn { return f.Conn }

func (f *keyFinder) Read(data []byte) (int, error) {
	n, err := f.Conn.Read(data)
	if !f.done {
		f.partial = append(f.partial, data[:n]...)
		f.done = f.scan()
	}
	if f.done {
		f.partial = nil
	}
	return n, err
}

// scan takes the whole messages off partial. Each is a letter, and a length that counts itself.
func (f *keyFinder) scan() (done bool) {
	const header, longest = 5, 16 << 10
	const backendKeyData, readyForQuery = 'K', 'Z'
	for len(f.partial) >= header {
		kind, length := f.partial[0], binary.BigEndian.Uint32(f.partial[1:])
		if kind == readyForQuery || length < header-1 || length > longest {
			return true
		}
		end := 1 + int(length)
		if len(f.partial) < end {
			break
		}
		if kind == backendKeyData {
			f.found(string(f.partial[header:end]))
			return true
		}
		f.partial = f.partial[end:]
	}
	return false
}

// Refusal is an error that the client shows its user. Like a refusal of HTTP, it tells only the reason.
func Refusal(err error) []byte {
	const rejected, cannotConnectNow = "08004", "57P03"
	reason := wake.ReasonOf(err)
	state, text := rejected, reason.Error()
	if reason.Status() >= http.StatusTooManyRequests {
		state = cannotConnectNow
	}
	if errors.Is(err, errNeedsTLS) {
		text = errNeedsTLS.Error()
	}
	fields := "SFATAL\x00VFATAL\x00C" + state + "\x00Mholdfast gateway: " + text + "\x00\x00"
	return append(binary.BigEndian.AppendUint32([]byte{'E'}, uint32(4+len(fields))), fields...)
}
