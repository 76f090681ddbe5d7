package stoporder

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestDependentsGoFirstAndTheRestSideBySide(t *testing.T) {
	requires := map[string][]string{"app": {"cache", "db"}, "cache": {"db"}, "x": {"y"}, "y": {"x"}}
	for ids, want := range map[string]string{
		"db cache app other": "2s 1s 0s 0s",
		"db app":             "1s 0s", // through cache, which is not stopped
		"x y":                "0s 1s",
		"db db":              "0s 1s",
	} {
		synctest.Test(t, func(t *testing.T) {
			began, turns := time.Now(), strings.Fields(ids)
			Run(strings.Fields(ids), requires, 8, func(i int) {
				turns[i] = time.Since(began).String()
				time.Sleep(time.Second)
			})
			if got := strings.Join(turns, " "); got != want {
				t.Errorf("%s began at %s, want %s", ids, got, want)
			}
		})
	}
}
