package health

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
)

func passes(context.Context) (bool, error) { return false, nil }
func fails(context.Context) (bool, error)  { return true, errors.New("503") }
func unmade(context.Context) (bool, error) { return false, errors.New("no descriptors") }

// hangs notices the end of its context so late.
func hangs(late time.Duration) Check {
	return func(ctx context.Context) (bool, error) {
		<-ctx.Done()
		time.Sleep(late)
		return false, ctx.Err()
	}
}

// child goes through its checks and then passes, and through its watchdog's results and then keeps pinging.
type child struct {
	checks    []Check
	watchdog  []error
	preparing time.Duration
	began     time.Time
	log       chan string
}

func (c *child) PrepareCheck() Check {
	time.Sleep(c.preparing)
	if len(c.checks) == 0 {
		return passes
	}
	next := c.checks[0]
	c.checks = c.checks[1:]
	return next
}

func (c *child) AwaitWatchdog(ctx context.Context) error {
	if len(c.watchdog) == 0 {
		<-ctx.Done()
		return ctx.Err()
	}
	next := c.watchdog[0]
	c.watchdog = c.watchdog[1:]
	return next
}

func (c *child) StopIf(cause idstate.Cause, why string, still func() bool) bool {
	asked := still()
	if asked {
		c.Report(cause.Word(), why)
	}
	return asked
}

func (c *child) Report(eventType, detail string) {
	c.log <- fmt.Sprint(time.Since(c.began), " ", eventType, " ", detail)
}

func (c *child) Warn(err error) { c.Report("warning", err.Error()) }

func TestGuard(t *testing.T) {
	const silence = "the check fails: there was no answer in 5s"
	once, twice := Terms{Interval: 5 * time.Second, Failures: 1}, Terms{Interval: 5 * time.Second, Failures: 2}
	blind := errors.New("cannot read")
	for name, test := range map[string]struct {
		terms Terms
		child child
		want  []string
	}{
		"nothing is asked of it": {Terms{}, child{checks: []Check{fails}, watchdog: []error{nil}}, nil},
		"it is healthy":          {Terms{Interval: time.Second, Failures: 1, Watchdog: true}, child{}, nil},
		"it fails in a row": {twice, child{checks: []Check{fails, fails, fails}}, []string{
			"5s health.failed 1 of 2: 503", "10s health.failed 2 of 2: 503", "10s unhealthy 503",
		}},
		"a pass resets the count": {twice, child{checks: []Check{fails, passes, fails}}, []string{
			"5s health.failed 1 of 2: 503", "15s health.failed 1 of 2: 503",
		}},
		"a check that is not made counts for nothing": {twice, child{checks: []Check{fails, unmade, unmade, fails}}, []string{
			"5s health.failed 1 of 2: 503", "10s warning cannot check its health: no descriptors", "20s health.failed 2 of 2: 503", "20s unhealthy 503",
		}},
		"a check has one interval, and the next comes one later": {twice, child{checks: []Check{hangs(0), fails}}, []string{
			"10s health.failed 1 of 2: " + silence, "15s health.failed 2 of 2: 503", "15s unhealthy 503",
		}},
		"preparing takes none of that time": {once, child{checks: []Check{hangs(0)}, preparing: 3 * time.Second}, []string{
			"13s health.failed 1 of 1: " + silence, "13s unhealthy " + silence,
		}},
		"the daemon is paused":  {once, child{checks: []Check{hangs(2 * time.Second)}}, nil},
		"its watchdog runs out": {Terms{Watchdog: true}, child{watchdog: []error{nil}}, []string{"0s unhealthy its watchdog has run out"}},
		"a failing look at the watchdog is made again": {Terms{Watchdog: true}, child{watchdog: []error{blind, blind, nil}}, []string{
			"0s warning cannot read", "3s unhealthy its watchdog has run out",
		}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				check.Same(t, "the log", guardFor(t, 10*time.Minute, &test.child, test.terms), strings.Join(test.want, "\n"))
			})
		})
	}
}

func TestTheEndAwaitsARunningCheckAndIgnoresItsFailure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		slow := func(ctx context.Context) (bool, error) {
			time.Sleep(3 * time.Second)
			return fails(ctx)
		}
		c := &child{checks: []Check{slow}}
		check.Same(t, "the log", guardFor(t, 6*time.Second, c, Terms{Interval: 5 * time.Second, Failures: 1}), "")
		check.Same(t, "the time of the end", time.Since(c.began), 8*time.Second)
	})
}

func guardFor(t *testing.T, length time.Duration, c *child, terms Terms) (log string) {
	c.began = time.Now()
	c.log = make(chan string, 1000)
	end := Guard(t.Context(), c, terms)
	time.Sleep(length)
	end()
	var lines []string
	for len(c.log) > 0 {
		lines = append(lines, <-c.log)
	}
	return strings.Join(lines, "\n")
}
