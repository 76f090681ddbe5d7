package compat_test

import (
	"os"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

// With no records, each of these has one kind of the release's evidence left.
func TestChildrenAreFoundWithTheirRecordsLost(t *testing.T) {
	t.Parallel()
	for _, r := range releases(t) {
		t.Run(r.name(), func(t *testing.T) {
			testkit.EachMode(t, func(t *testing.T, k *testkit.Kit) { loseRecords(t, k, r.on(k)) })
		})
	}
}

func loseRecords(t *testing.T, k, old *testkit.Kit) {
	untagged := testkit.Need(t, "prlimit") + " --locks=unlimited CHILD -bind-gate never"
	scripts := map[string]string{
		"socket":  "exec CHILD",
		"tag":     "exec CHILD -bind-gate never >&- 2>&- 3>&-",
		"output":  "exec " + untagged + " 3>&-",
		"witness": "exec " + untagged + " >&- 2>&-",
	}
	pids := map[string]int{}
	for id, script := range scripts {
		old.Expect(0, testkit.With("ensure --ready none "+id, old.Script(script)...)...)
		pids[id] = awaitChild(old, id)
	}
	upgrade(k, func() {
		for _, kind := range []string{"claims", "instances"} {
			check.NoError(t, os.RemoveAll(k.Dir.Join(kind)))
		}
	})
	for id, pid := range pids {
		if result := testkit.ResultOf(t, k.Start("ensure", id, "--json")); result.Spawned || result.PID != pid {
			t.Errorf("%s is pid %d, and ensure gave %+v", id, pid, result)
		}
		k.Expect(0, "stop", id)
		testkit.IsGone(t, pid)
	}
	check.Same(t, "the number of starts", len(k.Noted("start")), len(scripts))
}
