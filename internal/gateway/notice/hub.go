package notice

import (
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// replyTime is for a notice that a gateway can carry out at once.
const replyTime = time.Second

// Hub knows the gateways of one daemon. It keeps a list of them on the disk, since
// they go on serving while no daemon runs, and the next one must wait for them too.
type Hub struct {
	roll roll
	warn func(error)

	mu       sync.Mutex
	gateways []*gateway
	closed   bool
}

// gateway is one that has its line open, or that an earlier daemon knew and that is expected back.
type gateway struct {
	// process is zero if it cannot be seen from here.
	process proc.Identity
	// opened is closed once conn is set, and gone once nothing more is to be expected of it.
	opened chan struct{}
	conn   net.Conn
	gone   context.Context
	forget context.CancelFunc

	writing sync.Mutex
	// Hub.mu guards these.
	sent    uint64
	awaited map[uint64]chan struct{}
	// shedAt is when it was first told to shed since its last word, if it has been.
	shedAt time.Time
}

// OpenHub expects back the gateways that are listed at path.
func OpenHub(path string, warn func(error)) *Hub {
	h := &Hub{roll: roll{path: path}, warn: warn}
	known, err := h.roll.read()
	warn(err)
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, process := range known {
		go h.expect(h.add(process))
	}
	return h
}

// add needs h.mu held.
func (h *Hub) add(process proc.Identity) *gateway {
	g := &gateway{process: process, opened: make(chan struct{}), awaited: map[uint64]chan struct{}{}}
	g.gone, g.forget = context.WithCancel(context.Background())
	h.gateways = append(h.gateways, g)
	return g
}

// expect forgets a gateway that has not come back, once it is seen dead or has had ample time.
func (h *Hub) expect(g *gateway) {
	const returnTime = 10 * time.Second
	ctx, cancel := context.WithTimeout(g.gone, returnTime)
	defer cancel()
	if g.process == (proc.Identity{}) || g.process.Await(ctx) != nil {
		<-ctx.Done()
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if g.conn == nil {
		h.remove(g)
	}
}

// remove needs h.mu held.
func (h *Hub) remove(g *gateway) {
	g.forget()
	h.gateways = slices.DeleteFunc(h.gateways, func(other *gateway) bool { return other == g })
	h.save()
}

// save needs h.mu held, which keeps the writes in order.
func (h *Hub) save() {
	if h.closed {
		return
	}
	processes := make([]proc.Identity, len(h.gateways))
	for i, g := range h.gateways {
		processes[i] = g.process
	}
	h.warn(h.roll.write(processes))
}

// Serve takes the line of the gateway that has this pid, and returns once that has ended.
func (h *Hub) Serve(w http.ResponseWriter, r *http.Request, pid int) error {
	if r.Header.Get("Upgrade") != protocol {
		return refuse.With(ipc.KindInvalid, "this route is for `holdfast gateway`, and needs the header Upgrade: %s", protocol)
	}
	conn, _, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return err
	}
	defer conn.Close()
	process, err := proc.Identify(pid)
	if err != nil {
		process = proc.Identity{} // The next daemon cannot tell whether it lives, and gives it its time.
	}
	if g := h.admit(process, conn); g != nil {
		h.hear(g)
	}
	return nil
}

// admit lists a gateway before it is told so. It returns nil if the Hub has been closed.
func (h *Hub) admit(process proc.Identity, conn net.Conn) *gateway {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.closed {
		return nil
	}
	var g *gateway
	if at := slices.IndexFunc(h.gateways, func(g *gateway) bool { return g.conn == nil && g.process == process }); at >= 0 {
		g = h.gateways[at]
	} else {
		g = h.add(process)
		h.save()
	}
	// The socket's buffer is empty, so this cannot wait. If it fails, so does the first read.
	_, _ = io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: "+protocol+"\r\n\r\n")
	g.conn = conn
	g.shedAt = time.Time{}
	close(g.opened)
	return g
}

// hear passes on a gateway's replies until its line ends.
func (h *Hub) hear(g *gateway) {
	for replies := newReader(g.conn); ; {
		reply, err := replies.next()
		h.mu.Lock()
		g.shedAt = time.Time{}
		if done := g.awaited[reply.Number]; done != nil {
			close(done)
			delete(g.awaited, reply.Number)
		}
		if err != nil {
			h.remove(g)
		}
		h.mu.Unlock()
		if err != nil {
			return
		}
	}
}

// Drain returns true once no gateway has a connection to the life, or false once
// its time is up or ctx has ended. Even with no time, the gateways are told.
func (h *Hub) Drain(ctx context.Context, drain Drain) (done bool) {
	began, patience := time.Now(), drain.Within
	if patience > 0 {
		patience += replyTime // The streams are to be cut before the program's own end can make them look whole.
	}
	return h.tellAll(ctx, notice{Drain: &drain}, patience) && (patience == 0 || time.Since(began) < drain.Within)
}

// Shed returns once the gateways have closed their unused connections to a service's instances.
func (h *Hub) Shed(ctx context.Context, service string) {
	h.tellAll(ctx, notice{Shed: service}, replyTime)
}

// Close ends the lines. The gateways that still have connections stay listed for the next daemon.
func (h *Hub) Close() {
	h.tellAll(context.Background(), notice{Leaving: true}, replyTime)
	h.mu.Lock()
	defer h.mu.Unlock()
	h.closed = true
	for _, g := range h.gateways {
		g.forget()
		if g.conn != nil {
			_ = g.conn.Close()
		}
	}
}

func (h *Hub) tellAll(ctx context.Context, n notice, patience time.Duration) (done bool) {
	h.mu.Lock()
	// Newcomers at a cap search one at a time, so a frozen gateway must not cost each of them its reply.
	gateways := slices.DeleteFunc(slices.Clone(h.gateways), func(g *gateway) bool {
		return n.Shed != "" && !g.shedAt.IsZero() && time.Since(g.shedAt) >= replyTime
	})
	for _, g := range gateways {
		if n.Shed != "" && g.shedAt.IsZero() {
			g.shedAt = time.Now()
		}
	}
	h.mu.Unlock()
	if len(gateways) == 0 {
		return true
	}
	// The notice is sent even if the caller does not stay for the reply.
	telling, stopTelling := context.WithTimeout(context.Background(), max(patience, replyTime))
	replied := make(chan struct{})
	go func() {
		defer stopTelling()
		var all sync.WaitGroup
		for _, g := range gateways {
			all.Go(func() { h.tell(telling, g, n) })
		}
		all.Wait()
		if telling.Err() == nil {
			close(replied)
		}
	}()
	select {
	case <-replied:
		return true
	case <-time.After(patience):
	case <-ctx.Done():
	}
	return false
}

// tell returns once the gateway has replied or is gone, or ctx has ended.
func (h *Hub) tell(ctx context.Context, g *gateway, n notice) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(g.gone, cancel)()
	select {
	case <-g.opened:
	case <-ctx.Done():
		return
	}
	done := make(chan struct{})
	h.mu.Lock()
	g.sent++
	n.Number = g.sent
	g.awaited[n.Number] = done
	h.mu.Unlock()
	g.write(n)
	select {
	case <-done:
	case <-ctx.Done():
		h.mu.Lock()
		defer h.mu.Unlock()
		delete(g.awaited, n.Number)
	}
}

// write hangs up on a gateway that has stopped reading. If it wakes, it opens another line.
func (g *gateway) write(n notice) {
	const stuck = 10 * time.Second
	g.writing.Lock()
	defer g.writing.Unlock()
	_ = g.conn.SetWriteDeadline(time.Now().Add(stuck)) // If this fails, so does the write.
	if json.NewEncoder(g.conn).Encode(n) != nil {
		_ = g.conn.Close()
	}
}
