package order

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
)

// scenario is one ID's state and history, with a clock of its own.
type scenario struct {
	State
	t       *testing.T
	now     time.Time
	history []string
}

func newScenario(t *testing.T) *scenario {
	return &scenario{t: t, now: time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)}
}

func ordered(t *testing.T, order *Order) *scenario {
	return newScenario(t).tell(Placed{order}, Stored{Order: order})
}

func (s *scenario) tell(events ...Event) *scenario {
	for _, event := range events {
		var notes []Note
		s.State, notes = Step(s.State, event, s.now)
		for _, note := range notes {
			s.history = append(s.history, note.Type+": "+note.Detail)
		}
	}
	return s
}

// failToSpawn is an attempt that has no life for the brake to measure.
func (s *scenario) failToSpawn() *scenario {
	return s.tell(Began{}, Ended{}, Vacated{Failure: "no such program"})
}

// crashAfter waits for the brake, and then has a life that is ready, and fails.
func (s *scenario) crashAfter(length time.Duration) *scenario {
	spawnedAt := s.now.Add(s.BrakedFor(s.now))
	s.now = spawnedAt
	s.tell(Began{}, Served{})
	s.now = spawnedAt.Add(length)
	return s.tell(Ended{Ran: true, WasReady: true, SpawnedAt: spawnedAt}, Vacated{Failure: "it crashed"})
}

func (s *scenario) crashQuickly(times int) *scenario {
	for range times {
		s.crashAfter(2*time.Second - 1)
	}
	return s
}

// want compares the order, the retry and the brake with their description.
func (s *scenario) want(description string) *scenario {
	s.t.Helper()
	got := policyOf(s.Order())
	if retry := s.Retry(); retry != nil {
		got += ", retry in " + retry.After.String()
		if retry.Standby != nil {
			got += fmt.Sprintf(", awaits [%s]", retry.Standby.Obstacle)
		}
	}
	if left := s.BrakedFor(s.now); left > 0 {
		got += ", braked for " + left.String()
	}
	check.Same(s.t, "the state", got, description)
	return s
}

func (s *scenario) wantHistory(lines ...string) {
	s.t.Helper()
	check.Same(s.t, "the history", strings.Join(s.history, "\n"), strings.Join(lines, "\n"))
}

func TestAPlainOrderIsRetriedUntilTheIDHasBeenReady(t *testing.T) {
	s := newScenario(t)
	s.tell(Placed{plain}).want("never")
	s.tell(Stored{Order: plain}).want("never, retry in 0s")
	s.failToSpawn().want("never, retry in 100ms")
	check.Same(t, "the last failure", s.LastFailure(), "no such program")
	s.tell(Began{}).want("never")
	s.tell(Served{}).want("no order")
	s.wantHistory("order.recorded: restart never", "order.backoff: next attempt in 100ms", "order.fulfilled: ")
}

func TestThePauseDoublesUntilALongLife(t *testing.T) {
	s := ordered(t, ofService)
	for _, pause := range strings.Fields("100ms 200ms 400ms 800ms 1.6s 3.2s 6.4s 12.8s 25.6s" + strings.Repeat(" 30s", 100)) {
		s.failToSpawn().want("always, retry in " + pause)
	}
	s.crashQuickly(1).want("always, retry in 30s")
	s.crashAfter(2 * time.Second).want("always, retry in 100ms")
}

func TestAWithdrawalEndsTheRetryAndThePastFailures(t *testing.T) {
	s := ordered(t, ofService).failToSpawn().failToSpawn()
	s.history = nil
	s.tell(Withdrawn{}, Withdrawn{}).want("no order")
	s.failToSpawn().want("no order")
	s.wantHistory("order.withdrawn: ")
	check.Same(t, "the last failure", s.LastFailure(), "")
	s.tell(Placed{ofService}, Stored{Order: ofService}).failToSpawn().want("always, retry in 100ms")
}

func TestARestartKeepsTheOrder(t *testing.T) {
	s := ordered(t, onFailure).failToSpawn().failToSpawn().tell(Began{}, Served{})
	s.tell(Ended{Ran: true, Succeeded: true, WasReady: true, SpawnedAt: s.now, StopRequested: true, AtWill: true})
	check.Same(t, "the count of short lives", s.ShortLives(), 0)
	s.tell(Vacated{AtWill: true}).want("on-failure, retry in 100ms")
}

func TestOnlyALifeThatServedTheOrderFulfilsIt(t *testing.T) {
	success, next := Ended{Ran: true, Succeeded: true}, &Order{Restart: "on-failure"}
	ordered(t, onFailure).tell(Began{}, Served{}, success).want("no order")
	ordered(t, onFailure).crashAfter(time.Hour).tell(Began{}, success).want("on-failure")
	ordered(t, onFailure).tell(Began{}, Served{}, Placed{next}, Stored{Order: next}, success).want("on-failure")
	ordered(t, onFailure).tell(Began{}, Served{}, Placed{next}, Stored{Order: next, Up: true}, success).want("no order")
	newScenario(t).tell(Began{}, Placed{next}, Served{}, Stored{Order: next}, success).want("no order")
}

func TestTheBrakeComesWithTheFifthShortLifeAndDoubles(t *testing.T) {
	s := newScenario(t).crashQuickly(4).want("no order")
	check.Same(t, "a crash loop", s.CrashLooping(), false)
	for _, delay := range strings.Fields("2s 4s 8s 16s 32s 1m0s 1m0s") {
		s.crashQuickly(1).want("no order, braked for " + delay)
	}
	check.Same(t, "the first note", s.history[0], "crash-loop: 5 short lives in a row; no spawn for 2s")
	s.now = s.now.Add(15 * time.Second)
	s.tell(Placed{plain}, Stored{Order: plain}).want("never, retry in 45s, braked for 45s")
}

func TestWhatResetsTheBrake(t *testing.T) {
	ordered(t, ofService).crashQuickly(5).want("always, retry in 2s, braked for 2s")
	newScenario(t).crashQuickly(5).tell(Reset{}).want("no order").crashQuickly(4).want("no order")
	newScenario(t).crashQuickly(5).crashAfter(2 * time.Second).crashQuickly(4).want("no order")
	newScenario(t).crashQuickly(4).failToSpawn().crashQuickly(1).want("no order, braked for 2s")

	s := newScenario(t).crashQuickly(4)
	s.tell(Began{}, Ended{Ran: true, SpawnedAt: s.now.Add(-time.Minute)}, Vacated{})
	check.Same(t, "the count after a long life that was never ready", s.ShortLives(), 0)
	s.crashQuickly(4).tell(Began{}, Ended{Ran: true, WasReady: true}, Vacated{})
	check.Same(t, "the count after a life that was taken over", s.ShortLives(), 0)
}

func TestAOneOffJobIsBrakedQuietly(t *testing.T) {
	s := newScenario(t).crashQuickly(4)
	s.tell(Began{}, Ended{Ran: true, SpawnedAt: s.now, Quiet: true}).want("no order, braked for 2s").wantHistory()
}

func TestANewDaemonCarriesOn(t *testing.T) {
	now := newScenario(t).now
	for want, loaded := range map[string]Loaded{
		"no order":                           {ShortLives: 4, LastEnd: now},
		"never, retry in 0s":                 {Order: plain},
		"always":                             {Order: ofService, Held: true},
		"always, retry in 3s, braked for 3s": {Order: ofService, ShortLives: 6, LastEnd: now.Add(-time.Second)},
		"always, retry in 0s":                {Order: ofService, ShortLives: 6, LastEnd: now.Add(-time.Hour)},
		"no order, braked for 4s":            {ShortLives: 6, LastEnd: now.Add(time.Hour)}, // The clock has been set back.
	} {
		newScenario(t).tell(loaded).want(want).wantHistory()
	}
	newScenario(t).tell(Loaded{ShortLives: 6}).crashQuickly(1).want("no order, braked for 8s")
}

func TestAnOrderThatIsNotStoredIsTakenBack(t *testing.T) {
	failToPlace := func(s *scenario, meanwhile ...Event) *scenario {
		before := s.State
		return s.tell(Placed{ofCommand}).tell(meanwhile...).tell(NotStored{ofCommand, before})
	}
	success := Ended{Ran: true, Succeeded: true}
	failToPlace(newScenario(t)).want("no order")
	failToPlace(newScenario(t).tell(Began{}), Vacated{}).want("no order")
	failToPlace(ordered(t, onFailure)).want("on-failure, retry in 100ms")
	failToPlace(ordered(t, onFailure), Withdrawn{}).want("no order")
	failToPlace(ordered(t, onFailure), Placed{plain}).want("never")
	failToPlace(ordered(t, onFailure).tell(Began{}, Served{})).want("on-failure").tell(success).want("no order")
	failToPlace(ordered(t, onFailure).tell(Began{}, Served{}), Vacated{}).tell(Began{}, success).want("on-failure")
}

func TestAnOrderThatIsOvertakenWhileItIsWrittenStartsNothing(t *testing.T) {
	newScenario(t).tell(Placed{plain}, Withdrawn{}, Stored{Order: plain}).want("no order")
	newScenario(t).tell(Placed{plain}, Placed{ofService}, Stored{Order: plain}).want("always")
	newScenario(t).tell(Placed{plain}, Began{}, Stored{Order: plain}).want("never")
	ordered(t, plain).tell(Placed{ofService}).want("always")
}

func TestAReloadGivesASkippedOrderAnotherTry(t *testing.T) {
	s := ordered(t, ofService).tell(Skipped{Why: "no service"}, Skipped{}).want("always")
	check.Same(t, "the last failure", s.LastFailure(), "no service")
	s.tell(Reloaded{Declared: true, Restart: "always"}).want("always")
	s.tell(Reloaded{Declared: true, Restart: "always", MayWithdraw: true}).want("always, retry in 0s")
	s.wantHistory("order.recorded: restart always")
}

func TestAReloadDoesNotCutAPauseShort(t *testing.T) {
	s := ordered(t, ofService).failToSpawn()
	retry := s.Retry()
	s.tell(Reloaded{Declared: true, Restart: "on-failure", MayWithdraw: true}).want("on-failure, retry in 100ms")
	check.Same(t, "the retry", s.Retry(), retry)
	s.tell(Reloaded{MayWithdraw: true}).want("no order")
}

func TestAStandbyBacksOffOnlyFromEtcd(t *testing.T) {
	s := ordered(t, ofService)
	s.tell(Began{}, Vacated{Standby: &Standby{}}).want("always, retry in 100ms, awaits []")
	s.tell(Began{}, Vacated{Standby: &Standby{}}).want("always, retry in 200ms, awaits []")
	s.tell(Began{}, Served{}, Vacated{Standby: &Standby{"b"}}).want("always, retry in 100ms, awaits [b]")
	s.wantHistory("order.recorded: restart always")
	s.failToSpawn().want("always, retry in 200ms")
}

func TestAClosingDaemonKeepsTheOrderForTheNext(t *testing.T) {
	ordered(t, ofService).tell(Vacated{Closing: true}).want("always").wantHistory("order.recorded: restart always")
}

// world makes up events in any order in which a supervisor could tell them.
type world struct {
	barred bool
	*rand.Rand
	held, ended bool
	writing     []NotStored
}

func pick[T any](w *world, choices ...T) T { return choices[w.IntN(len(choices))] }

func (w *world) oneIn(n int) bool { return w.IntN(n) == 0 }

func (w *world) next(state State, now time.Time) Event {
	switch {
	case w.oneIn(8):
		order := new(*pick(w, plain, onFailure, ofService, ofCaller, ofCommand))
		w.writing = append(w.writing, NotStored{order, state})
		return Placed{order}
	case len(w.writing) > 0 && w.oneIn(3):
		write := w.writing[0]
		w.writing = w.writing[1:]
		return pick[Event](w, write, Stored{write.Order, w.held && w.oneIn(2)})
	case w.oneIn(8):
		return Reloaded{
			Broken: w.oneIn(5), Declared: !w.oneIn(4), Restart: pick(w, "", "on-failure", "always"), Overrides: pick(w, nil, &plain.Spec),
			Starting: w.oneIn(2), Serving: w.held && w.oneIn(2), MayWithdraw: w.oneIn(2),
		}
	case w.oneIn(30):
		return pick[Event](w, Withdrawn{}, Reset{}, Skipped{})
	case w.oneIn(40), w.barred && w.oneIn(5):
		w.barred = !w.barred
		return Barred{w.barred}
	case !w.held:
		w.held = true
		w.ended = false
		return Began{}
	case w.ended || w.oneIn(8):
		w.held = false
		return Vacated{AtWill: w.oneIn(30), Closing: w.oneIn(20), Standby: pick(w, nil, nil, &Standby{}, &Standby{"b"})}
	case w.oneIn(3):
		return Served{}
	}
	w.ended = true
	return Ended{Ran: !w.oneIn(8), Succeeded: w.oneIn(3), WasReady: w.oneIn(2), SpawnedAt: now.Add(-time.Duration(w.IntN(2200)) * time.Millisecond)}
}

func TestNoSequenceOfEventsBreaksAnInvariant(t *testing.T) {
	brakedRetries := 0
	for seed := range uint64(200) {
		w, s := &world{Rand: rand.New(rand.NewPCG(seed, 0))}, newScenario(t)
		w.held = w.oneIn(2)
		var event Event = Loaded{Order: pick(w, nil, ofService), ShortLives: w.IntN(8), LastEnd: s.now, Held: w.held}
		var due time.Time
		for i := range 300 {
			before := s.Retry()
			retry := s.tell(event).Retry()
			if retry != nil && retry != before {
				due = s.now.Add(retry.After)
			}
			vacated, isVacated := event.(Vacated)
			braked := s.BrakedFor(s.now)
			never := func(what string, happened bool) {
				if happened {
					t.Fatalf("seed %d, event %d, %#v: %s", seed, i, event, what)
				}
			}
			never("a retry with no order", retry != nil && s.Order() == nil)
			never("a retry while the ID is held", retry != nil && w.held)
			never("a retry before the brake allows", retry != nil && braked > 0 && due.Before(s.now.Add(braked)))
			never("a pause of over a minute", braked > time.Minute || retry != nil && retry.After > time.Minute)
			never("an order that is left with no retry", (isVacated && !vacated.Closing || event == Barred{} && !w.held) && !w.barred && s.Order() != nil && retry == nil)
			never("a retry while the ID is barred", retry != nil && w.barred)
			if retry != nil && braked > 0 {
				brakedRetries++
			}
			s.now = s.now.Add(time.Duration(w.IntN(500)) * time.Millisecond)
			event = w.next(s.State, s.now)
		}
	}
	check.Same(t, "whether the brake has often met a retry", brakedRetries > 100, true)
}
