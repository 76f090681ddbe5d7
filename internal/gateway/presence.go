package gateway

import (
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/holdfast/holdfast/internal/sys/hangup"
)

const (
	// glance is the time between two looks at a client.
	glance = 100 * time.Millisecond
	// maxSilentLooks is how long an answer may pause just after its client's FIN.
	maxSilentLooks = 3
	// probeTime is how long a request is held for the reply to a probe.
	probeTime = time.Second
)

// presence ends an HTTP/1 request when its client has gone, which the
// http.Server gets wrong both ways. It does not look while a body is unread, and
// it takes any FIN for a departure, though a client that has only finished
// sending still wants its answer (RFC 9112, section 9.6). TCP tells the two
// apart only by the reply to something that is sent, and that is a probe.
type presence struct {
	// client is nil with HTTP/2, where a client says when it leaves.
	client *client
	body   *requestBody
	cancel context.CancelFunc
	detach func() bool

	// mu is also held while an interim answer is written, which a probe must not split.
	mu sync.Mutex
	// answering is set before the final answer begins, and over once the connection is another's.
	answering, over bool
	// waiting is set while the request may be waiting for a wake.
	waiting bool
	timer   *time.Timer
	looks   int
	// nextProbe is the look at which one is due. There are few, so they come ever more seldom.
	nextProbe, probeGap int

	// finished is set once the client is known to send no more, and tested once
	// something follows that which a closed socket would meet with a reset.
	finished, tested bool
	// silentLooks have passed since it finished, and the count of writes has stayed at writes.
	silentLooks, writes int
}

// begin returns the context of the request. It must be followed by end.
func (p *presence) begin(r *http.Request, body *requestBody) context.Context {
	server := r.Context()
	p.client = clientOf(r)
	if p.client == nil {
		return server
	}
	ctx, cancel := context.WithCancel(context.WithoutCancel(server))
	p.body = body
	p.cancel = cancel
	p.detach = context.AfterFunc(server, func() { p.look(true) })
	return ctx
}

// answer stops probes and interim answers.
func (p *presence) answer() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.answering = true
	p.waiting = false
}

// release stops watching, and leaves the context as it is.
func (p *presence) release() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.answering, p.over = true, true
	if p.timer != nil {
		p.timer.Stop()
	}
}

func (p *presence) end() {
	p.release()
	if p.client != nil {
		p.detach()
		p.cancel()
	}
}

// watch looks at the client while some of its body is unread; and, if waiting,
// until confirm, since the server also stops looking once a byte follows the request.
func (p *presence) watch(waiting bool) {
	if p.client == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.waiting = waiting
	p.lookAgain()
}

func (p *presence) lookAgain() {
	if p.timer == nil {
		p.timer = time.AfterFunc(glance, func() { p.look(false) })
	} else {
		p.timer.Reset(glance)
	}
}

func (p *presence) look(sawEnd bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.finished = p.finished || sawEnd
	if p.over || p.isReset() {
		return
	}
	p.looks++
	switch {
	case p.answering:
		if p.finished && !p.tested && p.staysSilent() {
			p.cancel()
			return
		}
	case p.finished || !p.body.begun.Load() && p.client.isHeldUp():
		p.tested = p.finished // by the answer, if not by a probe
		if p.looks >= p.nextProbe && p.client.probe(1) {
			p.probeGap = 3*p.probeGap + 1
			p.nextProbe = p.looks + p.probeGap
		}
	}
	if !p.isReset() && (p.finished || p.waiting || p.body.pending()) {
		p.lookAgain()
	}
}

// isReset cancels the request if it is true. It also notes a FIN.
func (p *presence) isReset() bool {
	p.finished = p.finished || hangup.Finished(p.client.Conn)
	reset := hangup.Over(p.client.Conn)
	if reset {
		p.cancel()
	}
	return reset
}

// staysSilent judges a FIN in the middle of an answer, where there can be no probe.
// If more of the answer follows soon, that is one. Otherwise the client has left a quiet stream.
func (p *presence) staysSilent() bool {
	writes, writing := p.client.written()
	p.tested = p.silentLooks > 0 && writes != p.writes
	p.writes = writes
	p.silentLooks++
	if writing {
		p.silentLooks = 1 // that is no silence; nor is it a test, since the client may have read it all
	}
	return !p.tested && p.silentLooks > maxSilentLooks
}

// confirm is the last look before a request that has waited is sent. If there is
// a doubt, it spends the probe that was kept for this, and waits for the reply.
func (p *presence) confirm() {
	if p.client == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.waiting = false
	if p.answering || p.isReset() {
		return
	}
	if doubt := p.finished || p.looks > 0 && p.client.isHeldUp(); !doubt {
		return
	}
	p.client.probe(0)
	for began := time.Now(); !p.isReset() && !hangup.Acknowledged(p.client.Conn) && time.Since(began) < probeTime; {
		time.Sleep(2 * time.Millisecond)
	}
}
