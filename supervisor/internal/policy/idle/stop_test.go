package idle

import (
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
)

func always() bool       { return true }
func anyone(string) bool { return true }

func TestTheChildThatHasBeenUnusedLongestIsEvicted(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		children := map[string]*child{}
		for _, id := range []string{"of another service", "b", "c", "a"} {
			children[id] = r.add(id, time.Hour, &child{})
			pass(2 * time.Second)
		}
		for _, want := range []string{"b", "c", "a"} {
			evicted, _ := r.Evict(t.Context(), []string{"a", "b", "c"}, always, anyone)
			check.Same(t, "the evicted ID", evicted, want)
			check.Same(t, "the cause of its stop", children[want].State().Cause(), idstate.Evicted)
		}
	})
}

func TestWhatKeepsAChildFromEviction(t *testing.T) {
	for name, test := range map[string]struct {
		child   *child
		prepare func(*rig, *child)
		soon    bool
	}{
		"a connection":            {&child{}, func(_ *rig, c *child) { c.show(Look{Connected: true}) }, false},
		"a look that cannot tell": {&child{}, func(_ *rig, c *child) { c.show(Look{Err: errBlind}) }, false},
		"a dependent":             {&child{}, func(r *rig, _ *child) { r.Require("web", []string{"a"}) }, false},
		"not being up":            {&child{}, func(_ *rig, c *child) { c.set(func(s *seen) { s.state = s.state.Retain() }) }, false},
		"its busy_check":          {&child{busyCheck: exitsWith(0)}, nil, false},
		"a caller in flight":      {&child{}, func(_ *rig, c *child) { c.BeginCall() }, true},
		"a caller just answered":  {&child{}, func(_ *rig, c *child) { c.ensure() }, true},
		"not being watched yet":   {&child{}, func(r *rig, _ *child) { r.Remove("a") }, true},
		"a late connection":       {&child{lastLook: func() Look { return Look{Connected: true} }}, nil, true},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, func(t *testing.T, r *rig) {
				c := r.add("a", time.Hour, test.child)
				pass(time.Minute)
				if test.prepare != nil {
					test.prepare(r, c)
				}
				evicted, soon := r.Evict(t.Context(), []string{"a"}, always, func(string) bool {
					t.Error("its seat is reserved")
					return true
				})
				check.Same(t, "the evicted ID", evicted, "")
				check.Same(t, "soon", soon, test.soon)
				check.Same(t, "the cause of a stop", c.State().Cause(), idstate.None)
			})
		})
	}
}

func TestNoChildIsEvictedUnlessItsSeatIsReserved(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		a := r.add("a", time.Hour, &child{})
		pass(time.Minute)
		r.add("b", time.Hour, &child{})
		pass(time.Minute)
		evicted, _ := r.Evict(t.Context(), []string{"a", "b"}, always, func(id string) bool { return id != "a" })
		check.Same(t, "the evicted ID", evicted, "b")
		wantUpFor(t, a, 0)
	})
}

func TestSlowBusyChecksDoNotAddUp(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		ids := []string{"a", "b", "c"}
		for _, id := range ids {
			r.add(id, time.Hour, &child{busyCheck: hangs})
		}
		pass(time.Minute)
		began := time.Now()
		evicted, _ := r.Evict(t.Context(), ids, func() bool { return time.Since(began) < 3*time.Second }, anyone)
		check.Same(t, "the evicted ID", evicted, "")
		check.Same(t, "the time of two checks", time.Since(began), 4*time.Second)
	})
}
