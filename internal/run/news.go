package run

import (
	"context"

	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/schedule"
)

// A driver's news comes from its steps' goroutines, and from the documents that others create.

// report is what a step's goroutine ends with.
type report struct {
	step int
	schedule.Outcome
	// value is that of a wait, which is never stored.
	value flow.Value
}

// listen waits for news, and then takes all there is so that it shares a page.
func (d *driver) listen() (err error) {
	select {
	case <-d.life.Done():
		return d.life.Err()
	case <-d.poked:
		err = d.readNews()
	case news := <-d.reports:
		err = d.receive(news)
	}
	for err == nil {
		select {
		case news := <-d.reports:
			err = d.receive(news)
		default:
			return nil
		}
	}
	return err
}

// spawn runs a step's work. Its context ends when the step must stop or the
// driver leaves; what it reports after the latter is dropped.
func (d *driver) spawn(i int, work func(context.Context) report) {
	ctx, stop := context.WithCancel(d.life)
	d.stops[i] = stop
	d.steps.Go(func() {
		news := work(ctx)
		news.step = i
		if d.life.Err() == nil {
			select {
			case d.reports <- news:
			case <-d.life.Done():
			}
		}
	})
}

func (d *driver) receive(news report) error {
	step := &d.graph.Steps[news.step]
	d.stops[news.step]()
	delete(d.stops, news.step)
	d.setNote(step.Name, note{})
	switch {
	case step.Async:
		return d.dispatched(news.step, news.Outcome)
	case step.Child != "":
		return d.childReported(news.step, news.Outcome)
	case step.Kind == flow.KindWait && news.State == ledger.Succeeded:
		d.sources[news.step] = &source{step: step}
		d.sources[news.step].value.Store(&news.value)
	}
	d.inform(news.step, news.Outcome)
	return nil
}

func (d *driver) inform(i int, outcome schedule.Outcome) {
	d.scheduler.Report(i, outcome)
	d.informed = true
}

// poke has the driver look at a callback or, given none, for a cancellation.
func (d *driver) poke(callback string) {
	if callback != "" {
		d.mu.Lock()
		d.answered = append(d.answered, callback)
		d.mu.Unlock()
	}
	d.poked.raise()
}

// readNews reads the documents that others create.
func (d *driver) readNews() error {
	if err := d.readCancellations(); err != nil {
		return err
	}
	d.mu.Lock()
	answered := d.answered
	d.answered = nil
	d.mu.Unlock()
	for _, callback := range answered {
		if err := d.join(callback); err != nil {
			return err
		}
	}
	return nil
}
