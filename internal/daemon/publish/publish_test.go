package publish

import (
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"github.com/holdfast/holdfast/ipc"
)

type fakeBroker struct {
	stall    chan struct{}
	down     bool
	subjects []string
}

func (b *fakeBroker) Publish(subject string, _ []byte) error {
	if b.stall != nil {
		<-b.stall
	}
	if b.down {
		return errors.New("down")
	}
	b.subjects = append(b.subjects, subject)
	return nil
}
func (*fakeBroker) FlushTimeout(time.Duration) error { return nil }
func (*fakeBroker) Close()                           {}

func publisherTo(brokers map[string]*fakeBroker) *Publisher {
	return &Publisher{log: zerolog.Nop(), dial: func(url string, _ zerolog.Logger) (broker, error) {
		if brokers[url] == nil {
			return nil, errors.New("no such broker")
		}
		return brokers[url], nil
	}}
}

func TestEventsFollowTheTargetInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		first, second := &fakeBroker{}, &fakeBroker{}
		p := publisherTo(map[string]*fakeBroker{"first": first, "second": second})
		p.Publish(ipc.Event{Type: "nowhere"})
		p.Configure(Target{URL: "first"})
		p.Publish(ipc.Event{Type: "lock.acquired"})
		p.Publish(ipc.Event{Type: "lock.released"})
		p.Configure(Target{URL: "second", SubjectPrefix: "site.a"})
		p.Publish(ipc.Event{Type: "dag.task.started"})
		p.Close()
		synctest.Wait()
		if !slices.Equal(first.subjects, []string{"holdfast.lock.acquired", "holdfast.lock.released"}) ||
			!slices.Equal(second.subjects, []string{"site.a.dag.task.started"}) || p.Dropped() != 0 {
			t.Errorf("first got %q, second %q, dropped %d", first.subjects, second.subjects, p.Dropped())
		}
	})
}

func TestAStalledBrokerBlocksNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		stalled := &fakeBroker{stall: make(chan struct{})}
		defer close(stalled.stall)
		p := publisherTo(map[string]*fakeBroker{"stalled": stalled})
		p.Configure(Target{URL: "stalled"})
		p.Publish(ipc.Event{})
		synctest.Wait()
		for range backlog + 7 {
			p.Publish(ipc.Event{})
		}
		p.Close()
		if p.Dropped() != 7 {
			t.Errorf("dropped %d; want the 7 past the backlog", p.Dropped())
		}
	})
}

func TestDropsAreCounted(t *testing.T) {
	for _, url := range []string{"down", "cannot be dialled"} {
		synctest.Test(t, func(t *testing.T) {
			p := publisherTo(map[string]*fakeBroker{"down": {down: true}})
			p.Configure(Target{URL: url})
			p.Publish(ipc.Event{})
			p.Publish(ipc.Event{})
			p.Close()
			if p.Dropped() != 2 {
				t.Errorf("%s: dropped %d; want 2", url, p.Dropped())
			}
		})
	}
}
