package schedule

import (
	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/run/ledger"
)

// lanes decides which of the steps that are ready may start. Each formula that
// runs alone has a lane, the others share one, and one lane moves at a time.
type lanes struct {
	shared lane
	// alone is the lane that has the run to itself, if any. It keeps it until it
	// has nothing in hand, which may be before its formula has ended, when that
	// needs a step of another.
	alone *lane
	// next holds lanes with ready steps that want to be alone.
	next []*lane
}

type lane struct {
	readyTasks, readyPolls []int
	queued                 bool
	// tasks and gates count those running; inHand any step running or waiting.
	tasks, gates, inHand int
}

func (l *lane) tally(kind flow.Kind, state ledger.State, delta int) {
	if state == ledger.Running || state == ledger.Waiting {
		l.inHand += delta
	}
	switch {
	case state == ledger.Running && kind == flow.KindTask:
		l.tasks += delta
	case state == ledger.Running && kind == flow.KindGate:
		l.gates += delta
	}
}

func (s *Scheduler) laneOf(i int) *lane {
	if own := s.formulas[s.graph.Steps[i].Formula].lane; own != nil {
		return own
	}
	return &s.shared
}

func (s *Scheduler) enqueue(i int) {
	s.steps[i].queued = true
	l := s.laneOf(i)
	if s.graph.Steps[i].Kind == flow.KindTask {
		l.readyTasks = append(l.readyTasks, i)
	} else {
		l.readyPolls = append(l.readyPolls, i)
	}
	if l != &s.shared && !l.queued {
		l.queued, s.next = true, append(s.next, l)
	}
}

func (s *Scheduler) dispatch() {
	for {
		if s.alone != nil {
			s.advance(s.alone)
			if s.alone.inHand > 0 || s.turn.Starved {
				return
			}
			s.alone = nil
		}
		// Waits and callbacks only listen, perhaps for days or for the lone
		// formula itself, so they do not keep it from starting.
		s.advance(&s.shared)
		if s.shared.tasks+s.shared.gates > 0 || s.turn.Starved || len(s.next) == 0 {
			return
		}
		s.alone = pop(&s.next)
		s.alone.queued = false
	}
}

func (s *Scheduler) advance(l *lane) {
	startFirst := func(ready *[]int) {
		// A step may have been abandoned while it queued.
		if i := pop(ready); s.steps[i].state == ledger.Pending {
			s.start(i)
		}
	}
	for len(l.readyPolls) > 0 {
		startFirst(&l.readyPolls)
	}
	for len(l.readyTasks) > 0 && l.tasks < s.policy.MaxParallel {
		if first := l.readyTasks[0]; s.working >= s.share && s.steps[first].state == ledger.Pending && s.graph.Steps[first].Child == "" {
			s.turn.Starved = true
			return
		}
		startFirst(&l.readyTasks)
	}
}
