package flow_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/run/ledger"
)

const deploy = `
	formula "build" {
		task "make" { command = "echo make >>ran" }
	}
	formula "deploy" {
		depends_on = [formula.build]
		task "switch" { command = "echo switch >>ran" }
		task "verify" {
			command    = "test -e mended"
			depends_on = [task.switch]
		}
	}
	formula "rollback" {
		after "deploy" {
			condition = "failed"
			undoes    = %v
		}
		task "back" { command = "echo back >>ran" }
	}`

func TestRetryAfterARollback(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		undoes, warns bool
		flags         []string
		want          string
	}{
		"undoes":    {undoes: true, want: "make switch back switch back"},
		"warns":     {warns: true, want: "make switch back back"},
		"redo":      {flags: []string{"--redo", "deploy"}, want: "make switch back switch back"},
		"following": {flags: []string{"--redo", "build::make"}, want: "make switch back make switch back"},
	} {
		t.Run(name, func(t *testing.T) {
			k := testkit.Parallel(t)
			k.Write("flow.hcl", fmt.Sprintf(deploy, test.undoes))
			id := runFlow(k, 3, "run", "flow.hcl").Run
			check.Mentions(t, k.Expect(2, "flow", "retry", id, "--redo", "nothing").Stderr, "no formula or step")
			said := k.Expect(3, append([]string{"flow", "retry", id}, test.flags...)...).Stderr
			check.Same(t, "whether it warned", strings.Contains(said, "the handler rollback ran after deploy"), test.warns)
			wantWords(k, "ran", test.want)
		})
	}
}

func TestTheWarningForAChildsHandlerNamesWhatCanBeRedone(t *testing.T) {
	k := testkit.Parallel(t)
	k.Write("leaf.hcl", fmt.Sprintf(deploy, false))
	k.Write("middle.hcl", "formula \"m\" {\ntask \"inner\" { flow = \"leaf.hcl\" }\n}")
	k.Write("flow.hcl", "formula \"f\" {\ntask \"outer\" { flow = \"middle.hcl\" }\n}")
	id := runFlow(k, 3, "run", "flow.hcl").Run
	check.Mentions(t, k.Expect(3, "flow", "retry", id).Stderr, "the handler rollback ran after deploy", "pass --redo f::outer,")
}

func TestAHandlerGetsTheValuesOfWhatFailed(t *testing.T) {
	k := testkit.Parallel(t)
	k.Write("flow.hcl", `
		formula "deploy" {
			task "go" { command = "echo '{\"why\": \"full\"}'; exit 7" }
			task "next" { command = ["echo", task.go.stdout] }
		}
		formula "alert" {
			after "deploy" { condition = "failed" }
			task "mail" { command = ["echo", jsonencode([formula.deploy.task.go.exit_code, formula.deploy.task.go.result.why, formula.deploy.task.next.stdout])] }
		}`)
	check.Same(t, "what the handler got", stepIn(t, runFlow(k, 3, "run", "flow.hcl"), "alert::mail").Stdout, `[7,"full",null]`+"\n")
}

func TestOnCancelRunsAfterACancellation(t *testing.T) {
	k := testkit.Parallel(t)
	k.Write("flow.hcl", `
		formula "work" {
			task "long" { command = "echo lease-7; touch up; sleep 600" }
		}
		formula "plain" {
			after "work" { condition = "always" }
			task "t" { command = "true" }
		}
		formula "tidy" {
			after "work" {
				condition = "failed"
				on_cancel = true
			}
			task "ask" {
				command = "echo $HOLDFAST_CALLBACK_ID $HOLDFAST_CALLBACK_TOKEN $LEASE >asked"
				env     = { LEASE = formula.work.task.long.stdout }
				async   = true
			}
		}`)
	id := detachRun(k, "flow.hcl")
	testkit.AwaitFile(t, k.Path("up"))
	cancel := k.Start("flow", "cancel", id)
	awaitSuspension(k, id)
	k.KillDaemon()
	awaitSuspension(k, id)
	asked := wordsOf(k, "asked")
	check.Same(t, "the cancelled task's stdout", asked[2], "lease-7")
	complete(k, order{CallbackID: asked[0], token: asked[1]}, "")
	check.Same(t, "the exit of cancel", cancel.Wait().Code, 0)
	detail := showRun(k, id)
	wantStates(t, detail, "work::long", "cancelled", "plain::t", "cancelled", "tidy::ask", "succeeded")
	check.Same(t, "the run's state", detail.State, ledger.RunCancelled)
	check.Same(t, "the number of resumes", len(detail.Resumes), 1)
}

func TestAForcedCancelStopsHandlers(t *testing.T) {
	t.Parallel()
	const stuck = `
		formula "work" {
			task "long" { command = "touch up; sleep 600" }
		}
		formula "tidy" {
			after "work" { on_cancel = true }
			task "stuck" {
				command = "touch tidying; %s"
				async   = %v
			}
		}`
	for name, test := range map[string]struct {
		path          string
		async, atOnce bool
	}{
		"running":            {path: "stuck.hcl"},
		"waiting":            {path: "stuck.hcl", async: true},
		"running in a child": {path: "parent.hcl"},
		"waiting in a child": {path: "parent.hcl", async: true},
		"not yet begun":      {path: "parent.hcl", atOnce: true},
	} {
		t.Run(name, func(t *testing.T) {
			k := testkit.Parallel(t)
			k.Write("stuck.hcl", fmt.Sprintf(stuck, map[bool]string{false: "sleep 600"}[test.async], test.async))
			k.Write("parent.hcl", "formula \"f\" {\ntask \"t\" { flow = \"stuck.hcl\" }\n}")
			id := detachRun(k, test.path)
			if testkit.AwaitFile(t, k.Path("up")); !test.atOnce {
				first := k.Start("flow", "cancel", id)
				if testkit.AwaitFile(t, k.Path("tidying")); test.async {
					awaitSuspension(k, id)
				}
				defer func() { check.Same(t, "the exit of the first cancel", first.Wait().Code, 0) }()
			}
			k.Expect(0, "flow", "cancel", id, "--force")
			runs := listRuns(k)
			check.Same(t, "the number of cancelled runs", len(listRuns(k, "--state", "cancelled")), len(runs))
			handler := stepIn(t, showRun(k, runs[len(runs)-1].Run), "tidy::stuck")
			check.Same(t, "the handler's state", handler.State, ledger.Cancelled)
			check.Same(t, "whether it began", handler.Attempts > 0, !test.atOnce)
			check.Same(t, "the number of IDs", len(k.Status().IDs), 0)
		})
	}
}
