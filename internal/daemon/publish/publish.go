// Package publish sends events to a NATS broker. It is best effort: an event
// that cannot be sent is dropped and counted, and never delays its source.
package publish

import (
	"cmp"
	"encoding/json"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/holdfast/holdfast/ipc"
)

const (
	defaultPrefix = "holdfast"
	backlog       = 8192
	// farewell is how long Close lets a broker take the last events.
	farewell = time.Second
)

// Target says where events go. With no URL they go nowhere, uncounted.
type Target struct {
	URL, SubjectPrefix string
}

// broker is a connection that keeps trying to be up. While it is down, Publish fails.
type broker interface {
	Publish(subject string, data []byte) error
	FlushTimeout(time.Duration) error
	Close()
}

// Publisher sends events in the order it was given them.
type Publisher struct {
	log     zerolog.Logger
	dial    func(url string, log zerolog.Logger) (broker, error)
	dropped atomic.Uint64

	mu      sync.Mutex
	target  Target
	queue   chan *ipc.Event // nil while there is no target
	drained chan struct{}
}

// New returns a publisher with no target.
func New(log zerolog.Logger) *Publisher { return &Publisher{log: log, dial: dial} }

// Configure sends later events to target. Those already queued go to the old one.
func (p *Publisher) Configure(target Target) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if target == p.target {
		return
	}
	if p.queue != nil {
		close(p.queue)
	}
	p.target, p.queue = target, nil
	if target.URL != "" {
		p.queue, p.drained = make(chan *ipc.Event, backlog), make(chan struct{})
		go p.send(target, p.queue, p.drained)
	}
}

// Publish queues event. It never blocks.
func (p *Publisher) Publish(event ipc.Event) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.queue == nil {
		return
	}
	select {
	case p.queue <- new(event):
	default:
		p.dropped.Add(1)
	}
}

// Dropped counts the events that were not handed to a connected broker.
func (p *Publisher) Dropped() uint64 { return p.dropped.Load() }

// Close sends what is queued, giving up on a slow broker after a second.
func (p *Publisher) Close() {
	p.Configure(Target{})
	p.mu.Lock()
	drained := p.drained
	p.mu.Unlock()
	if drained != nil {
		select {
		case <-drained:
		case <-time.After(farewell):
		}
	}
}

func (p *Publisher) send(target Target, queue <-chan *ipc.Event, drained chan<- struct{}) {
	defer close(drained)
	conn, err := p.dial(target.URL, p.log)
	if err != nil {
		p.log.Error().Err(err).Msg("cannot publish events")
		for range queue {
			p.dropped.Add(1)
		}
		return
	}
	defer conn.Close()
	prefix := cmp.Or(target.SubjectPrefix, defaultPrefix) + "."
	for event := range queue {
		data, err := json.Marshal(event)
		if err != nil || conn.Publish(prefix+event.Type, data) != nil {
			p.dropped.Add(1)
		}
	}
	_ = conn.FlushTimeout(farewell)
}
