package systemctl

import "testing"

func TestOnlyAStartThatFailedIsAFailure(t *testing.T) {
	starting := Progress{state: "activating", step: "start", result: "success", restarts: 1, spawned: 30, ready: 20}
	crashed := Progress{state: "activating", step: "auto-restart", result: "signal", spawned: 10, ready: 20}
	for name, test := range map[string]struct {
		earlier, now Progress
		want         string
	}{
		"systemd said nothing":  {starting, Progress{}, ""},
		"slow":                  {starting, starting, ""},
		"crashed once ready":    {Progress{}, crashed, ""},
		"starting after that":   {crashed, starting, ""},
		"ready and then killed": {starting, Progress{state: "activating", step: "start", restarts: 2, spawned: 50, ready: 40}, ""},
		"exited early":          {Progress{}, Progress{state: "activating", step: "auto-restart", result: "exit-code", spawned: 30, ready: 20}, "exit-code"},
		"never spawned":         {Progress{}, Progress{state: "failed", step: "failed", result: "resources", ready: 20}, "resources"},
		"failed between looks":  {starting, Progress{state: "activating", step: "start", restarts: 2, spawned: 50, ready: 20}, "it ended before it was ready"},
		"skipped":               {Progress{}, Progress{state: "inactive", step: "dead", skipped: true}, "a condition is not met"},
	} {
		if got := test.now.FailureSince(test.earlier); got != test.want {
			t.Errorf("%s: got %q, want %q", name, got, test.want)
		}
	}
}
