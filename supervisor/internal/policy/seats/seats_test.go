package seats

import (
	"context"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
)

func TestAServiceHasNoMoreSeatsThanItsCap(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		r.For(Occupant{Service: "db", ID: "db"}).Adopt(false)
		a, refused := r.newcomer("a"), r.newcomer("c")
		r.take(a, 2).returns(nil)
		r.take(r.newcomer("b"), 2).returns(nil)
		r.take(refused, 2).returns(ErrAtCapacity)
		refused.end()
		r.take(r.newcomer("c"), 2).returns(ErrAtCapacity)
		a.end()
		r.take(r.newcomer("a"), 2).returns(nil)
		a.Leave() // The seat of that ID is now the next life's.
		r.take(r.newcomer("c"), 2).returns(ErrAtCapacity)
		r.take(r.newcomer("c"), 0).returns(nil)
	})
}

func TestTheCapsWaitUntilAnEarlierDaemonsIDsAreCounted(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		r.sweep = time.Minute
		uncapped := r.newcomer("uncapped")
		r.take(uncapped, 0).returns(nil)
		taking, queued := r.take(r.newcomer("a"), 2), r.queue(uncapped, 1)
		adopted := r.seated("adopted", idstate.Start(), pinned)
		queued.waitsFor(time.Hour)
		taking.returns(ErrAtCapacity)
		adopted.DoneStarting()
		queued.returns(nil)
	})
}

func TestIDsThatCouldNotBeTakenOverHaveSeats(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		r.NoteSweep(map[string]int{"app": 1, "db": 5}, false)
		r.take(r.newcomer("a"), 2).returns(nil)
		r.take(r.newcomer("b"), 2).returns(ErrAtCapacity)
		r.NoteSweep(nil, true)
		r.take(r.newcomer("b"), 100).returns(ErrAtCapacity)
		r.NoteSweep(nil, false)
		r.take(r.newcomer("b"), 2).returns(nil)
	})
}

func TestWhatIsNeitherEvictedNorAwaited(t *testing.T) {
	for name, test := range map[string]struct {
		state idstate.State
		idles bool
	}{
		"up with no idle timeout":       {ready, pinned},
		"starting with no idle timeout": {idstate.Start(), pinned},
		"retained":                      {ready.Retain(), idles},
		"restarting":                    {ready.Stop(idstate.Restart), idles},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, func(t *testing.T, r *rig) {
				a := r.seated("a", test.state, test.idles)
				r.take(r.newcomer("b"), 1).returns(ErrAtCapacity)
				check.Same(t, "its state", a.State(), test.state)
			})
		})
	}
}

func TestEachNewcomerGetsTheSeatOfItsOwnEvictionOnceThatIsLeft(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		a, b := r.seated("a", ready, idles), r.seated("b", ready, idles)
		first, second := r.take(r.newcomer("c"), 2), r.take(r.newcomer("d"), 2)
		second.waitsFor(time.Hour)
		b.Leave()
		r.take(r.newcomer("e"), 2).returns(ErrAtCapacity)
		b.end()
		second.returns(nil)
		first.waitsFor(time.Hour)
		a.end()
		first.returns(nil)
	})
}

func TestAChildThatIsStoppingAnywaySparesAnEviction(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		a, b := r.seated("a", ready, idles), r.seated("b", ready.Stop(idstate.Stop), pinned)
		taking := r.take(r.newcomer("c"), 2).waitsFor(time.Hour)
		b.end()
		taking.returns(nil)
		check.Same(t, "the state of the other", a.State(), ready)
	})
}

func TestAStopThatEndsRetainedFreesNoSeat(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		a := r.seated("a", ready, idles)
		taking := r.take(r.newcomer("b"), 1)
		a.become(a.State().Retain())
		taking.returns(ErrAtCapacity)
	})
}

func TestANewcomerThatGivesUpInheritsNoSeat(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		a := r.seated("a", ready, idles)
		taking := r.take(r.newcomer("b"), 1)
		taking.cancel()
		taking.returns(context.Canceled)
		a.end()
		check.Same(t, "the number of services with seats", len(r.pools), 0)
	})
}

func TestUnderALoweredCapOneEvictionIsNotEnough(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		a, b := r.seated("a", ready, idles), r.seated("b", ready, idles)
		taking := r.take(r.newcomer("c"), 1)
		a.end()
		taking.waitsFor(time.Hour)
		b.end()
		taking.returns(nil)
	})
}

func TestANewcomerWaitsForAChildThatIsAboutToQualify(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		a := r.seated("a", idstate.Start(), idles)
		taking := r.take(r.newcomer("b"), 1).waitsFor(time.Second)
		a.become(ready)
		taking.waitsFor(time.Hour)
		a.end()
		taking.returns(nil)
	})
}

func TestANewcomerWaitsOnlyWhileSeatsChangeHands(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		r.used = true
		r.seated("a", ready, idles)
		time.Sleep(time.Hour)
		r.take(r.newcomer("b"), 1).waitsFor(3*time.Second - 1).soonReturns(ErrAtCapacity)

		taking := r.take(r.newcomer("b"), 1)
		for range 4 {
			taking.waitsFor(2 * time.Second)
			r.seated("passing", ready, pinned).end()
		}
		taking.waitsFor(2*time.Second - 1).soonReturns(ErrAtCapacity) // Its patience has run out.
	})
}

func TestARestartKeepsItsSeatUntilItGivesUp(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		a := r.seated("a", ready, pinned)
		giveUp := r.Keep("app", "a")
		a.end()
		r.take(r.newcomer("b"), 1).waitsFor(3*time.Second - 1).soonReturns(ErrAtCapacity) // The restart might have given up.
		next := r.newcomer("a")
		r.take(next, 1).returns(nil)
		giveUp()
		r.take(r.newcomer("b"), 1).returns(ErrAtCapacity)

		giveUp = r.Keep("app", "a")
		next.end()
		giveUp()
		r.take(r.newcomer("b"), 1).returns(nil)
	})
}

func TestOnlySoManyStartAtATime(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		r.seated("up", ready, pinned)
		a, b, stopped := r.newcomer("a"), r.newcomer("b"), r.newcomer("stopped")
		r.queue(a, 1).returns(nil)
		cancelled, second, third := r.queue(stopped, 1), r.queue(b, 1), r.queue(r.newcomer("c"), 1)
		cancelled.cancel()
		cancelled.returns(context.Canceled)
		stopped.end()
		second.waitsFor(time.Hour)
		a.DoneStarting()
		second.returns(nil)
		a.end()
		third.waitsFor(time.Hour)
		b.end()
		third.returns(nil)
		r.queue(r.newcomer("after a reload has lifted the cap"), 0).returns(nil)
	})
}

func TestAGatewaysUnusedConnectionsRefuseNobody(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		a := r.seated("a", ready, idles)
		r.spare.Store(true)
		taking := r.take(r.newcomer("b"), 1)
		check.Same(t, "the cause of its stop", a.State().Cause(), idstate.Evicted)
		a.end()
		taking.returns(nil)
	})
}

func TestOnlyABriefRequestIsWaitedFor(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		r.seated("a", ready, idles)
		r.busy.Store(true)
		r.take(r.newcomer("b"), 1).waitsFor(100*time.Millisecond - 1).soonReturns(ErrAtCapacity)
	})
}

func TestANewcomerOutwaitsAnotherThatIsBeingSeated(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		a, b := r.seated("a", ready, idles), r.newChild("b", idstate.Start(), idles)
		r.children["b"] = b
		first := r.take(b, 1)
		second := r.take(r.newcomer("c"), 1).waitsFor(4 * time.Second)
		a.end()
		first.returns(nil)
		second.waitsFor(4 * time.Second)
		r.busy.Store(true)
		b.become(ready)
		second.waitsFor(time.Second)
		r.busy.Store(false)
		second.waitsFor(time.Hour)
		b.end()
		second.returns(nil)
	})
}

func TestTheQueueLastsItsTimeout(t *testing.T) {
	for _, idles := range []bool{idles, pinned} {
		withRig(t, func(t *testing.T, r *rig) {
			a := r.seated("a", ready, idles)
			r.busy.Store(true)
			first, second := r.line(r.newcomer("b")), r.line(r.newcomer("c"))
			first.waitsFor(time.Minute - 1).soonReturns(ErrAtCapacity)
			second.returns(ErrAtCapacity)
			a.end()
			check.Same(t, "the number of services with seats", len(r.pools), 0)
		})
	}
}

func TestNobodyOvertakesTheQueue(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		a, b := r.seated("a", ready, pinned), r.newcomer("b")
		first := r.line(b).waitsFor(30 * time.Second)
		a.end()
		second := r.line(r.newcomer("c")).waitsFor(time.Second)
		first.returns(nil)
		b.end()
		time.Sleep(time.Second)
		second.returns(nil)
	})
}

func TestTheQueueHeedsARaisedCap(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		r.seated("a", ready, pinned)
		waiting := r.line(r.newcomer("b")).waitsFor(time.Second)
		r.limit.Store(2)
		time.Sleep(time.Second)
		waiting.returns(nil)
	})
}
