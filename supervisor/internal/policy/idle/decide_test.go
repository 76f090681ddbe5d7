package idle

import (
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/exits"
)

func TestIdleAndEvictable(t *testing.T) {
	at := time.Now()
	ago := func(d time.Duration) time.Time { return at.Add(-d) }
	for name, test := range map[string]struct {
		timeout time.Duration
		reading reading
		idle    bool
		evict   when
	}{
		"just answered":                {time.Minute, reading{lastUsed: ago(time.Millisecond)}, false, notYet},
		"its caller's second runs yet": {time.Minute, reading{lastUsed: ago(time.Second)}, false, notYet},
		"its caller has had time":      {time.Minute, reading{lastUsed: ago(2 * time.Second)}, false, atOnce},
		"its answer may be under way":  {time.Minute, reading{lastUsed: ago(time.Minute)}, false, atOnce},
		"long unused":                  {time.Minute, reading{lastUsed: ago(time.Hour)}, true, atOnce},
		"a timeout of under a second":  {time.Second / 4, reading{lastUsed: ago(time.Second / 2)}, true, atOnce},
		"an ensure is in flight":       {time.Minute, reading{lastUsed: ago(time.Hour), callers: 1}, false, notYet},
		"busy a moment ago":            {time.Minute, reading{lastUsed: ago(time.Hour), busyAt: at}, true, never},
		"busy a while ago":             {time.Minute, reading{lastUsed: ago(time.Hour), busyAt: ago(10 * time.Second)}, true, atOnce},
	} {
		u := usage{&watched{Terms: Terms{Timeout: test.timeout}}, test.reading}
		check.Same(t, name+": idle", isIdle(u, at), test.idle)
		check.Same(t, name+": evictable", evictable(u, at), test.evict)
	}
}

func TestOnlyAClearNoIsNotBusy(t *testing.T) {
	for exit, want := range map[ipc.Exit]struct{ busy, unclear bool }{
		{Code: new(0)}:        {true, false},
		{Code: new(1)}:        {false, false},
		{Code: new(125)}:      {false, false},
		{Code: new(126)}:      {true, true},
		{Code: new(127)}:      {true, true},
		{Signal: new("KILL")}: {true, true},
		{}:                    {true, true},
	} {
		busy, unclear := isBusy(exit)
		check.Same(t, "busy after it "+exits.Describe(exit), busy, want.busy)
		check.Same(t, "unclear after it "+exits.Describe(exit), unclear, want.unclear)
	}
}

func TestThereAreFourToEightLooksInATimeout(t *testing.T) {
	for timeout := 32 * time.Millisecond; timeout < 1000*time.Hour; timeout += timeout / 7 {
		looks := timeout / lookPeriod(timeout)
		check.Same(t, "whether that holds for "+timeout.String(), 4 <= looks && looks <= 8, true)
	}
}
