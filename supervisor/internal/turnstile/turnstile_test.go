package turnstile

import (
	"context"
	"errors"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/holdfast/holdfast/internal/dev/check"
)

// crowd has a Turnstile, and the names of those who have got through it.
type crowd struct {
	Turnstile
	t       *testing.T
	through chan string
}

func withCrowd(t *testing.T, test func(*crowd)) {
	synctest.Test(t, func(t *testing.T) { test(&crowd{t: t, through: make(chan string, 10)}) })
}

func (c *crowd) arrive(name string, limit int) (giveUp func()) {
	ctx, cancel := context.WithCancel(c.t.Context())
	go func() {
		if c.Enter(ctx, limit) == nil {
			c.through <- name
		}
	}()
	synctest.Wait()
	return cancel
}

// wantThrough names those who have got through since it was last called.
func (c *crowd) wantThrough(want string) {
	c.t.Helper()
	synctest.Wait()
	var names []string
	for len(c.through) > 0 {
		names = append(names, <-c.through)
	}
	check.Same(c.t, "who got through", strings.Join(names, " "), want)
}

func TestSoManyGetThroughInOrder(t *testing.T) {
	withCrowd(t, func(c *crowd) {
		for _, name := range []string{"a", "b", "c", "d"} {
			c.arrive(name, 2)
		}
		c.wantThrough("a b")
		c.Leave()
		c.wantThrough("c")
		c.Leave()
		c.wantThrough("d")
	})
}

func TestThoseWithNoLimitAndThosePushedInStillCount(t *testing.T) {
	withCrowd(t, func(c *crowd) {
		c.Push()
		c.arrive("a", 0)
		c.arrive("b", 2)
		c.wantThrough("a")
		c.Leave()
		c.wantThrough("b")
	})
}

func TestAHigherLimitOvertakesOnlyThoseWhoGiveUp(t *testing.T) {
	withCrowd(t, func(c *crowd) {
		c.Push()
		giveUp := c.arrive("a", 1)
		c.arrive("b", 2)
		c.arrive("c", 2)
		c.wantThrough("")
		giveUp()
		c.wantThrough("b")
	})
}

func TestOneWhoIsAdmittedAsTheyGiveUpKeepsNoPlace(t *testing.T) {
	withCrowd(t, func(c *crowd) {
		why := errors.New("stopped")
		ctx, cancel := context.WithCancelCause(c.t.Context())
		cancel(why)
		// Enter may go either way, and must keep count in both.
		for range 100 {
			if err := c.Enter(ctx, 0); err != nil {
				check.Same(c.t, "the error", err, why)
			} else {
				c.Leave()
			}
		}
		c.arrive("a", 1)
		c.arrive("b", 1)
		c.wantThrough("a")
	})
}
