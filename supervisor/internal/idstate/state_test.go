package idstate

import (
	"fmt"
	"slices"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/ipc"
)

// moves has the result of each method that makes one State from another.
func moves(from State) []State {
	to := []State{from.Overdue(), from.Up(true), from.Up(false), from.Retain(), from.End()}
	for cause := range causeCount {
		to = append(to, from.Stop(cause))
	}
	return to
}

func TestEveryStateThatCanBeReachedMakesSense(t *testing.T) {
	reached := []State{{}, Start()}
	phases := map[Phase]bool{}
	for i := 0; i < len(reached); i++ {
		s := reached[i]
		phases[s.Phase()] = true
		never := func(what string, happened bool) {
			t.Helper()
			check.Same(t, fmt.Sprintf("whether %+v %s", s, what), happened, false)
		}
		never("serves with a cause", s.Serving() && s.Cause() != None)
		never("stops without one", s.Phase() == Stopping && s.Cause() == None)
		never("is wanted with a cause", s.Wanted() && s.Cause() != None)
		never("serves unwanted, or settled", s.Serving() && (!s.Wanted() || s.Settled()))
		never("is stopped at will unasked", s.StoppedAtWill() && !s.StopRequested())
		never("has nothing to show", s.Shown() == "")
		for _, next := range moves(s) {
			never("can lose its cause", s.Cause() != None && next.Cause() == None)
			if !slices.Contains(reached, next) {
				reached = append(reached, next)
			}
		}
	}
	check.Same(t, "the number of phases reached", len(phases), int(Retained)+1)
}

func TestWhatAStateSays(t *testing.T) {
	ready := Start().Up(true)
	for name, test := range map[string]struct {
		state State
		shown ipc.State
		facts string
	}{
		"nothing":                   {State{}, ipc.StateDormant, "[settled]"},
		"a stop of nothing":         {State{}.Stop(Stop), ipc.StateDormant, "[settled]"},
		"a start":                   {Start(), ipc.StateStarting, "[wanted]"},
		"checked":                   {ready, ipc.StateReady, "[wanted serving]"},
		"unchecked":                 {Start().Up(false), ipc.StateRunning, "[wanted serving]"},
		"timed out":                 {Start().Overdue(), ipc.StateStopping, "[wanted]"},
		"a late socket":             {Start().Overdue().Up(true), ipc.StateReady, "[wanted serving]"},
		"a stop for no cause":       {ready.Stop(None), ipc.StateReady, "[wanted serving]"},
		"stopped and signalled":     {ready.Stop(Stop).Overdue(), ipc.StateStopping, "[requested at-will]"},
		"up after a stop":           {Start().Stop(Stop).Up(true), ipc.StateStopping, "[requested at-will]"},
		"unhealthy":                 {ready.Stop(Unhealthy), ipc.StateStopping, "[requested]"},
		"its leader has ended":      {ready.Stop(LeaderEnded), ipc.StateStopping, "[]"},
		"retained":                  {Start().Retain(), ipc.StateRetained, "[wanted settled]"},
		"retained in a stop":        {ready.Stop(Stop).Retain(), ipc.StateRetained, "[settled]"},
		"it turns up after all":     {Start().Retain().Up(true), ipc.StateReady, "[wanted serving]"},
		"it turns up after a stop":  {Start().Stop(Stop).Retain().Up(true), ipc.StateStopping, "[requested at-will]"},
		"a stop has run its course": {ready.Stop(Stop).End(), ipc.StateDormant, "[settled]"},
	} {
		s := test.state
		var facts []string
		for i, holds := range []bool{s.Wanted(), s.Serving(), s.Settled(), s.StopRequested(), s.StoppedAtWill()} {
			if holds {
				facts = append(facts, []string{"wanted", "serving", "settled", "requested", "at-will"}[i])
			}
		}
		check.Same(t, name, fmt.Sprint(facts), test.facts)
		check.Same(t, name+": status", s.Shown(), test.shown)
	}
}

func TestCauses(t *testing.T) {
	causes := map[Cause]struct {
		word              string
		requested, atWill bool
	}{
		Stop:          {"", true, true},
		Restart:       {"", true, true},
		Idle:          {"idle", true, true},
		Evicted:       {"evicted", true, true},
		Unhealthy:     {"unhealthy", true, false},
		Taken:         {"taken", true, true},
		LeaderEnded:   {},
		PreStartEnded: {},
		Inherited:     {},
	}
	check.Same(t, "the number of causes", len(causes), int(causeCount)-1)
	for cause, want := range causes {
		name, stopping := fmt.Sprint("cause ", cause), Start().Stop(cause)
		check.Same(t, name+": its word", cause.Word(), want.word)
		check.Same(t, name+": whether it drains", cause.Drains(), cause == Stop || cause == Restart || cause == Inherited)
		check.Same(t, name+": a failure", IsFailure(want.word), cause == Unhealthy)
		check.Same(t, name+": requested", stopping.StopRequested(), want.requested)
		check.Same(t, name+": at will", stopping.StoppedAtWill(), want.atWill)
		for earlier := range causes {
			stands := earlier
			if want.requested {
				stands = cause
			}
			check.Same(t, fmt.Sprint(name, " after ", earlier), Start().Stop(earlier).Stop(cause).Cause(), stands)
		}
	}
	check.Same(t, "oom is a failure", IsFailure("oom"), true)
}
