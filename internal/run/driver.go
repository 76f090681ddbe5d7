package run

import (
	"context"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/poll"
	"github.com/holdfast/holdfast/internal/run/schedule"
	"github.com/holdfast/holdfast/internal/run/task"
)

// driver takes one run from its start or a resume to its end or a suspension.
// Only its loop changes the fields above mu. Steps, each in a goroutine, may use
// those that stay as load left them.
type driver struct {
	engine      *Engine
	run         ledger.Run
	traceID     string
	suspensions int
	// queued marks a run that was cancelled before its turn, and so may start nothing at all.
	queued bool

	header   ledger.Header
	snapshot ledger.Snapshot
	graph    *flow.Graph
	index    map[string]int
	// read marks the steps whose values another step uses, and tolerated those
	// whose values are used even if they do not succeed.
	read, tolerated []bool

	history   *ledger.History
	scheduler *schedule.Scheduler
	// pool is nil for a run with no parent and no child flow.
	pool *pool
	// alarm is nil for a run that does not expire.
	alarm *time.Timer
	// informed says that the scheduler has had news since its last turn.
	informed bool
	// cancelled and forced say which orders to stop it has had.
	cancelled, forced bool
	sources           map[int]*source
	probes            map[*flow.Probe]*poll.Shared
	awaited           map[string]awaited

	// life ends when the driver does. A task outlives it.
	life    context.Context
	steps   sync.WaitGroup
	stops   map[int]context.CancelFunc
	reports chan report
	poked   signal
	reads   *semaphore.Weighted
	pipes   *task.Pipes

	// kept is the size of the values that sources hold.
	kept atomic.Int64

	mu sync.Mutex
	// answered holds the callbacks that may have a result.
	answered []string
	notes    map[string]note
}

func (e *Engine) newDriver(run ledger.Run, traceID string, suspensions int) *driver {
	return &driver{
		engine: e, run: run, traceID: traceID, suspensions: suspensions,
		sources: map[int]*source{}, probes: map[*flow.Probe]*poll.Shared{}, awaited: map[string]awaited{},
		stops: map[int]context.CancelFunc{}, reports: make(chan report), poked: newSignal(), notes: map[string]note{},
		reads: semaphore.NewWeighted(maxReads), pipes: &task.Pipes{Dir: e.outputDir(run.ID)},
	}
}

func (d *driver) drive() {
	var leave context.CancelFunc
	d.life, leave = context.WithCancel(d.engine.life)
	err := d.load()
	if err == nil {
		err = d.loop()
	}
	leave()
	d.pool.withdraw(d.run.ID)
	d.steps.Wait()
	d.pipes.Close()
	for _, callback := range d.awaited {
		callback.stopTimer()
	}
	if d.alarm != nil {
		d.alarm.Stop()
	}
	d.engine.driverLeft(d, err)
}

func (d *driver) load() (err error) {
	if d.graph == nil {
		if d.snapshot, d.graph, err = thaw(d.life, d.run); err != nil {
			return err
		}
	}
	if d.header, err = d.run.Header().Get(); err != nil {
		return err
	}
	if d.history, err = d.run.Replay(); err != nil {
		return err
	}
	count := len(d.graph.Steps)
	d.index, d.read, d.tolerated = make(map[string]int, count), make([]bool, count), make([]bool, count)
	for i, step := range d.graph.Steps {
		d.index[step.Name] = i
		for _, source := range step.Reads {
			d.read[source] = true
		}
		for _, source := range step.Tolerates {
			d.tolerated[source] = true
		}
	}
	d.scheduler = schedule.New(d.graph, schedule.Policy{MaxParallel: d.snapshot.MaxParallel, FailFast: d.snapshot.FailFast}, d.history)
	if err := d.insist(func() error { return os.MkdirAll(d.engine.outputDir(d.run.ID), 0o700) }); err != nil {
		return err
	}
	if err := d.joinPool(); err != nil {
		return err
	}
	return d.readNews()
}

func (d *driver) loop() error {
	for {
		if d.overdue() {
			if err := d.readCancellations(); err != nil {
				return err
			}
		}
		d.setAlarm()
		d.informed = false
		turn := d.pool.next(d)
		starts, err := d.persist(turn)
		if err != nil {
			return err
		}
		if err := d.act(turn, starts); err != nil {
			return err
		}
		switch {
		case d.informed:
		case turn.Run == ledger.RunRunning:
			if err := d.listen(); err != nil {
				return err
			}
		case turn.Run == ledger.RunWaiting:
			if err := d.readNews(); err != nil {
				return err
			} else if !d.informed {
				return d.suspend()
			}
		default:
			return d.finish(turn.Run)
		}
	}
}

// persist makes a turn durable, and returns the starts that it allows.
func (d *driver) persist(turn schedule.Turn) ([]*start, error) {
	if len(turn.Record) == 0 {
		return nil, nil
	}
	page := ledger.Page{Stamp: d.engine.now(), Transitions: turn.Record}
	starts := make([]*start, 0, len(turn.Start))
	for at, transition := range page.Transitions {
		if transition.Step == "" || transition.State != ledger.Running {
			continue
		}
		next := d.prepare(turn.Start[len(starts)], transition.Attempt, page.Time)
		d.keepChildID(next)
		page.Transitions[at].Callback = next.ticket
		starts = append(starts, next)
	}
	if err := d.insist(func() error { return d.run.Page(d.history.Pages + 1).Assert(page) }); err != nil {
		return nil, err
	}
	d.history.Add(page)
	for _, transition := range page.Transitions {
		d.engine.options.Emit(d.event(page.Time, transition))
	}
	d.engine.changed(d.run.ID)
	return starts, nil
}

func (d *driver) act(turn schedule.Turn, starts []*start) error {
	for _, i := range turn.Adopt {
		if err := d.adopt(i); err != nil {
			return err
		}
	}
	for _, next := range starts {
		d.begin(next)
	}
	for _, i := range turn.Stop {
		if stop, running := d.stops[i]; running {
			stop()
		} else if err := d.stopWaiting(i); err != nil {
			return err
		}
	}
	return nil
}

func (d *driver) finish(state ledger.RunState) error {
	end := ledger.End{Time: time.Now(), State: state}
	if err := d.insist(func() error { return d.run.End().Assert(end) }); err != nil {
		return err
	}
	var detail string
	// The event is not worth holding the run up for, and a look at the run reports the error.
	if late, _ := expired(d.run, d.header); late && state == ledger.RunCancelled {
		detail = "expired"
	}
	d.engine.emitRun(d.run.ID, string(state), detail)
	return nil
}

func (e *Engine) now() ledger.Stamp {
	var uptime unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &uptime) // every kernel that we run on has it
	return ledger.Stamp{Time: time.Now(), Boot: e.options.Self.Boot, Uptime: time.Duration(uptime.Nano())}
}
