package run

import (
	"slices"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/lang/keys"
)

func TestEachTaskKeyIsKnownToFormat2OrListedAsNew(t *testing.T) {
	released := strings.Fields("command ensure restart flow vars dispatch input stdin when for_each in_order env cwd depends_on timeout retries async expires")
	for _, key := range keys.Task.Keys {
		if !slices.Contains(released, key.Name) && !slices.Contains(newTaskKeys(), key.Name) {
			t.Errorf("add %s to newTaskKeys", key.Name)
		}
	}
}

func TestAFlowWithANewKeyIsStoredAsVersion3(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	const task = `task "t" {{ command = "true" ;; leftovers = "stop" }}`
	b.child("child.hcl", task)
	wide := "\xff\xfe"
	for _, r := range "formula \"f\" {\ntask \"t\" {\ncommand = \"true\"\nleftovers = \"stop\"\n}\n}\n" {
		wide += string(r) + "\x00"
	}
	b.write("wide.hcl", wide)
	for steps, want := range map[string]string{
		task:                              `{"version":3`,
		`task "c" { flow = "child.hcl" }`: `{"version":3`,
		`task "c" { flow = "wide.hcl" }`:  `{"version":3`,
		`task "t" { command = "echo leftovers" }`: `{"version":2`,
	} {
		id := b.run(steps)
		b.completes(id)
		stored, err := b.store.Get("runs/" + id + "/snapshot")
		b.must(err)
		check.Same(t, "the snapshot of "+steps, string(stored[:len(want)]), want)
	}
}
