package gateway

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync"

	"github.com/holdfast/holdfast/internal/gateway/splice"
	"github.com/holdfast/holdfast/internal/gateway/wake"
)

// PostgreSQL's clients ask in the clear before they begin TLS, and cancel a query
// in the clear too. This file has the little of their protocol that it takes to
// route both. Such a message begins with its length and a code, of four bytes each.
const (
	postgresALPN = "postgresql"
	openingSize  = 8

	cancelRequest = 1234<<16 | 5678
	sslRequest    = 1234<<16 | 5679
	gssRequest    = 1234<<16 | 5680
	// startupMajor is the upper half of the code with which a session begins.
	startupMajor = 3
	// maxCancelSize has room for a pid and the longest secret.
	maxCancelSize = openingSize + 4 + 256
)

var errNeedsTLS = fmt.Errorf("%w: this address finds the server by the name in TLS: connect with sslmode=require, and by host name", wake.BadRequest)

func openingCode(opening []byte) uint32 { return binary.BigEndian.Uint32(opening[4:]) }

func isCancelRequest(opening []byte) bool {
	return len(opening) == openingSize && openingCode(opening) == cancelRequest
}

// readOpening answers what a PostgreSQL client may ask first. It returns the bytes
// that it has read of what follows, and reads no further.
func (c *call) readOpening() ([]byte, error) {
	for declinedGSS := false; ; declinedGSS = true {
		opening := make([]byte, openingSize)
		if _, err := io.ReadFull(c.client, opening[:1]); err != nil {
			return nil, err
		}
		if opening[0] != 0 { // No record of TLS begins so, and every one of these lengths does.
			return opening[:1], nil
		}
		if _, err := io.ReadFull(c.client, opening[1:]); err != nil {
			return nil, err
		}
		switch code := openingCode(opening); {
		case code == gssRequest && !declinedGSS:
			if _, err := io.WriteString(c.client, "N"); err != nil {
				return nil, err
			}
		case code == sslRequest:
			c.dialect = postgres
			_, err := io.WriteString(c.client, "S")
			return nil, err
		case code>>16 == startupMajor:
			c.dialect = postgres
			return nil, errNeedsTLS
		default:
			return opening, nil
		}
	}
}

// routeCancel sends a request to cancel, which has no server name, where the session with its key went.
func (c *call) routeCancel(opening []byte) error {
	size := binary.BigEndian.Uint32(opening)
	if size <= openingSize || size > maxCancelSize {
		return fmt.Errorf("%w: a request to cancel cannot be %d bytes long", wake.BadRequest, size)
	}
	key := make([]byte, size-openingSize)
	if _, err := io.ReadFull(c.client, key); err != nil {
		return handshakeError(err)
	}
	session := c.cancelKeys.find(string(key))
	if session == nil {
		return fmt.Errorf("%w: no open session has the key of this request to cancel", wake.NoRoute)
	}
	c.route, c.target = session.route, session.target
	c.client = splice.Unread(c.client, append(opening, key...))
	return nil
}

// cancelKeys has the open sessions, by the keys that their servers gave them.
type cancelKeys struct{ sessions sync.Map }

func (k *cancelKeys) add(key string, session *call)    { k.sessions.LoadOrStore(key, session) }
func (k *cancelKeys) remove(key string, session *call) { k.sessions.CompareAndDelete(key, session) }

func (k *cancelKeys) find(key string) *call {
	found, _ := k.sessions.Load(key)
	session, _ := found.(*call)
	return session
}

// keyFinder is a connection to a server, whose first messages it reads along for the session's key.
type keyFinder struct {
	net.Conn
	found func(key string)
	key   string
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
			f.key = string(f.partial[header:end])
			f.found(f.key)
			return true
		}
		f.partial = f.partial[end:]
	}
	return false
}

// postgresRefusal is an error that the client shows its user. Like a refusal of HTTP, it tells only the reason.
func postgresRefusal(err error) []byte {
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
