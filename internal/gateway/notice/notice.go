// Package notice lets the daemon tell its gateways to let go of connections, and
// learn when they have. Hub is the daemon's end, and Line a gateway's.
//
// A gateway opens its line before it connects to any process, by upgrading a
// request on the control socket. The daemon then writes a JSON line for each
// notice, and the gateway writes back its number once it has been carried out.
// The kernel closes the line of a gateway that dies, so nobody waits for that one.
package notice

import (
	"bufio"
	"cmp"
	"encoding/json"
	"io"
	"time"
)

const (
	route    = "/v1/gateway"
	protocol = "holdfast-gateway"
)

// notice has one of the fields after Number, or in a reply none. A gateway replies
// at once to one that it does not know, which a later daemon may send.
type notice struct {
	Number uint64 `json:"n"`
	Drain  *Drain `json:"drain,omitempty"`
	// Shed names a service whose unused connections are to be closed.
	Shed string `json:"shed,omitempty"`
	// Leaving says that the daemon is about to exit.
	Leaving bool `json:"leaving,omitempty"`
}

// Drain says that a life is about to be stopped. It is to be sent no more
// requests, and those that are open have so long to finish.
type Drain struct {
	ID         string        `json:"id"`
	Generation uint64        `json:"generation"`
	Within     time.Duration `json:"within_ns"`
}

// reader reads notices, and refuses a line that is longer than any should be.
type reader struct{ lines *bufio.Scanner }

func newReader(from io.Reader) reader { return reader{bufio.NewScanner(from)} }

func (r reader) next() (n notice, err error) {
	if !r.lines.Scan() {
		return n, cmp.Or(r.lines.Err(), io.EOF)
	}
	err = json.Unmarshal(r.lines.Bytes(), &n)
	return n, err
}
