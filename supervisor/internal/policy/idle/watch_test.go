package idle

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
)

const timeout = time.Minute

var errBlind = errors.New("another namespace")

func wantUpFor(t *testing.T, c *child, length time.Duration) {
	t.Helper()
	pass(length)
	check.Same(t, "whether it is up", c.State().Serving(), true)
}

// wantStopAfter allows for the time until the next look.
func wantStopAfter(t *testing.T, c *child, length time.Duration) {
	t.Helper()
	wantUpFor(t, c, length)
	pass(timeout / 4)
	check.Same(t, "the cause of its stop", c.State().Cause(), idstate.Idle)
}

func TestAnEnsureIsUseUntilItsCallerHasHadTheWholeTimeout(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := r.add("a", timeout, &child{})
		c.BeginCall()
		wantUpFor(t, c, time.Hour)
		c.EndCall()
		wantStopAfter(t, c, timeout)
	})
}

func TestAConnectionIsUse(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := r.add("a", timeout, &child{})
		c.show(Look{Connected: true})
		wantUpFor(t, c, time.Hour)
		c.show(Look{})
		wantStopAfter(t, c, timeout-time.Since(c.LastUsed()))
		check.Same(t, "whether the clock began anew", c.LastUsed().Sub(r.epoch) > time.Hour-timeout/4, true)
	})
}

func TestALookThatCannotTellIsUseAndSaysWhy(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := r.add("a", timeout, &child{lastLook: func() Look { return Look{} }})
		c.show(Look{Err: errBlind})
		wantUpFor(t, c, time.Hour)
		check.Mentions(t, c.now().detail, "cannot tell", errBlind.Error())
		c.show(Look{})
		wantUpFor(t, c, timeout*3/4)
		check.Same(t, "the detail", c.now().detail, "")
	})
}

func TestBeingRequiredIsUse(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		r.sweep = time.Hour
		c := r.add("db", timeout, &child{})
		wantUpFor(t, c, time.Hour/2)
		r.Require("web", []string{"db"})
		r.Require("mail", []string{"db"})
		r.Require("mail", []string{"db", "dns"})
		r.Require("web", nil)
		wantUpFor(t, c, time.Hour)
		r.Require("mail", []string{"dns"})
		wantUpFor(t, c, timeout*3/4)
		pass(timeout)
		check.Same(t, "the cause of its stop", c.State().Cause(), idstate.Idle)
	})
}

func TestUseAtTheLastMomentPutsOffTheStop(t *testing.T) {
	for name, duringLastLook := range map[string]func(*rig, *child) Look{
		"a client connects":    func(*rig, *child) Look { return Look{Connected: true} },
		"the look cannot tell": func(*rig, *child) Look { return Look{Err: errBlind} },
		"an ensure begins": func(_ *rig, c *child) Look {
			c.BeginCall()
			return Look{}
		},
		"an ensure is answered": func(_ *rig, c *child) Look {
			c.ensure()
			return Look{}
		},
		"a dependent starts": func(r *rig, _ *child) Look {
			r.Require("web", []string{"a"})
			return Look{}
		},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, func(t *testing.T, r *rig) {
				var lastLooks atomic.Int32
				c := &child{}
				c.lastLook = func() Look {
					lastLooks.Add(1)
					return duringLastLook(r, c)
				}
				wantUpFor(t, r.add("a", timeout, c), 2*timeout)
				check.Same(t, "the number of last looks", lastLooks.Load(), 1)
			})
		})
	}
}

func TestTheConnectionOfOurOwnCheckOnlyPutsOffTheStop(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := r.add("a", timeout, &child{})
		c.DuringCheck(func() {
			c.show(Look{Connected: true})
			wantUpFor(t, c, 2*timeout)
			c.show(Look{})
		})
		wantStopAfter(t, c, 0)
	})
}

func TestABusyCheckPutsOffTheStopUntilTheNextLook(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		var code atomic.Int32
		c := r.add("a", timeout, &child{busyCheck: func(ctx context.Context) (ipc.Exit, error) { return exitsWith(int(code.Load()))(ctx) }})
		wantUpFor(t, c, time.Hour)
		code.Store(1)
		wantStopAfter(t, c, 0)
		check.Same(t, "the number of warnings", len(c.now().warnings), 0)
	})
}

func TestABusyCheckWithNoAnswerIsBusyAndHoldsUpNoOther(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		var running atomic.Int32
		slow := r.add("slow", time.Second, &child{busyCheck: func(ctx context.Context) (ipc.Exit, error) {
			if running.Add(1) > 1 {
				t.Error("two of its checks run at once")
			}
			defer running.Add(-1)
			return hangs(ctx)
		}})
		missing := r.add("missing", time.Second, &child{busyCheck: exitsWith(127)})
		other := r.add("other", 3*time.Second, &child{})
		wantUpFor(t, slow, 10*time.Second)
		check.Same(t, "the cause of the other's stop", other.State().Cause(), idstate.Idle)
		check.Same(t, "the number of warnings before its time is up", len(slow.now().warnings), 0)
		for c, why := range map[*child]string{slow: "deadline exceeded", missing: "code 127"} {
			wantUpFor(t, c, time.Minute)
			check.Same(t, "the number of warnings", len(c.now().warnings), 1)
			check.Mentions(t, fmt.Sprint(c.now().warnings), "counts as busy", why)
		}
	})
}

func TestAShortTimeoutDoesNotWaitForTheLookOfALongOne(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		r.add("long", 24*time.Hour, &child{})
		pass(time.Second)
		wantStopAfter(t, r.add("short", timeout, &child{}), timeout)
	})
}

func TestTheWatchRunsOnlyWhileItHasChildren(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := r.add("a", timeout, &child{})
		r.Remove("a")
		wantUpFor(t, c, time.Hour)
		check.Same(t, "the number of jobs", r.jobs.Load(), 0)
		wantStopAfter(t, r.add("b", timeout, &child{}), timeout)
	})
}

func TestANewLifeForgetsAllButItsCallers(t *testing.T) {
	m := Meter{reading: reading{callers: 1, lastUsed: time.Now(), busyAt: time.Now()}}
	m.NewLife()
	check.Same(t, "the reading", m.read(), reading{callers: 1})
}
