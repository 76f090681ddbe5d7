// Package splice joins a client's connection to a program's, for a tcp block
// and for a request that has been upgraded.
package splice

import (
	"context"
	"net"
	"time"

	"github.com/holdfast/holdfast/internal/sys/hangup"
)

const (
	// A splice that one side has finished with is looked at after firstLook, by when most have
	// ended, and then ever less often. One that is sound is never looked at, and costs nothing.
	firstLook         = 100 * time.Millisecond
	lastLook          = 5 * time.Second
	lastWebSocketLook = 250 * time.Millisecond
	// halfClosedSilence ends a WebSocket of which one side has finished.
	halfClosedSilence = 3 * time.Second
)

// Protocol says how much is known of what passes.
type Protocol int

const (
	// Opaque may stay half closed for ever, and has only a reset to say that it was cut short.
	Opaque Protocol = iota
	// WebSocket takes a FIN for the end (RFC 6455, section 7.1.1), after which only last words may follow.
	WebSocket
)

type splice struct {
	protocol Protocol
	// client and program are the sockets.
	client, program net.Conn
	up, down        *stream
	// passed is the count of bytes at the last look, and lively the last time that a WebSocket was not silent.
	passed int64
	lively time.Time
}

// Join copies both ways, and passes on a half-close or a reset. It ends when both
// have finished, or when one has finished and is seen to have gone: the other might
// keep its end open for ever. It closes both sockets, and returns the bytes that it
// passed each way.
func Join(ctx context.Context, client, program net.Conn, protocol Protocol) (received, sent int64) {
	s := &splice{protocol: protocol, client: Socket(client), program: Socket(program), up: newStream(program), down: newStream(client)}
	go s.up.run(s.down)
	go s.down.run(s.up)
	s.follow(ctx)
	// What was cut short must not look whole to its reader.
	resetProgram, resetClient := !s.up.whole(), !s.down.whole()
	if protocol == WebSocket {
		// Its frames say that, so a reset is needed only where a FIN would never arrive.
		resetProgram = (resetProgram || resetClient) && hangup.Stalled(s.program)
		resetClient = false
	}
	Close(s.program, resetProgram)
	Close(s.client, resetClient)
	<-s.up.done
	<-s.down.done
	return s.up.bytes.Load(), s.down.bytes.Load()
}

// follow returns when nothing more can pass.
func (s *splice) follow(ctx context.Context) {
	longest := lastLook
	if s.protocol == WebSocket {
		longest = lastWebSocketLook
	}
	var look <-chan time.Time
	var pause time.Duration
	for upDone, downDone := s.up.done, s.down.done; upDone != nil || downDone != nil; {
		select {
		case <-ctx.Done():
			return
		case <-upDone:
			if s.up.err != nil {
				return
			}
			upDone = nil
			pause = firstLook
			s.lively = time.Now()
		case <-downDone:
			if s.down.err != nil && s.protocol == Opaque {
				return
			}
			if s.down.err != nil {
				// To close over what the client still sends could cost it the program's last words.
				FinishWriting(s.down.to)
			}
			downDone = nil
			pause = firstLook
			s.lively = time.Now()
		case <-s.down.deaf:
			s.up.awaitBriefly()
			return
		case <-s.up.slow.C:
			// While the program takes nothing, nobody reads from the client and would see it go.
			if look != nil {
				continue
			}
			pause = longest
			s.lively = time.Now()
		case <-look:
			if s.isDeserted(upDone == nil, downDone == nil) {
				return
			}
			pause = min(2*pause, longest)
		}
		look = nil
		if upDone == nil || downDone == nil || s.up.isWriting() {
			look = time.After(pause)
		}
	}
}

// isDeserted reports whether a side has gone, given which have finished.
func (s *splice) isDeserted(clientFinished, programFinished bool) bool {
	// TCP's keepalives break the connection of a client on another host that has gone.
	if hangup.Broken(s.client) {
		s.up.awaitBriefly()
		return true
	}
	if s.protocol == Opaque {
		return clientFinished && hangup.ByClient(s.client) ||
			programFinished && (isClosed(s.up.deaf) || hangup.ByServer(s.program))
	}
	halfClosed := clientFinished || programFinished || hangup.Finished(s.client)
	if passed := s.up.bytes.Load() + s.down.bytes.Load(); passed != s.passed || s.down.isWriting() || !halfClosed {
		s.passed = passed
		s.lively = time.Now()
	}
	return time.Since(s.lively) >= halfClosedSilence
}
