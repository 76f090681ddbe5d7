package flow_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/run"
	"github.com/holdfast/holdfast/internal/run/ledger"
)

func listRuns(k *testkit.Kit, flags ...string) []run.Summary {
	k.T.Helper()
	return testkit.Decode[run.Listing](k.T, k.Expect(0, append([]string{"flow", "list", "--json"}, flags...)...).Stdout).Runs
}

func TestAChildIsFrozenAndSuspendedWithItsParent(t *testing.T) {
	k := testkit.Parallel(t)
	k.Write("ask.hcl", askFlow("")+"\n"+`output "answer" { value = formula.f.task.ask.result }`)
	k.Write("flow.hcl", `formula "f" {
		task "first" { command = "until [ -e go ]; do sleep 0.01; done" }
		task "child" {
			flow       = "ask.hcl"
			depends_on = [task.first]
		}
		task "use" { command = ["echo", task.child.result.answer] }
	}`)
	id := detachRun(k, "flow.hcl")
	check.NoError(t, os.Remove(k.Path("ask.hcl")))
	k.Write("go", "")
	awaitSuspension(k, id)
	child := showRun(k, stepIn(t, showRun(k, id), "f::child").Child)
	check.Same(t, "the child's place", child.Parent+" "+child.ParentStep, id+" f::child")
	check.Same(t, "the run of their trace", showRun(k, child.TraceID).Run, id)
	k.KillDaemon()
	complete(k, order{CallbackID: wordsOf(k, "asked")[0], token: wordsOf(k, "asked")[1]}, `"yes"`)
	check.Same(t, "what the parent got", stepIn(t, runFlow(k, 0, "watch", id), "f::use").Stdout, "yes\n")
	check.Same(t, "what a purge takes", k.Expect(0, "flow", "purge", id).Stdout, id+"\n"+child.Run+"\n")
}

func TestCancelAndTimeoutReachAChild(t *testing.T) {
	t.Parallel()
	for _, command := range []string{`command = "touch up; sleep 600"`, "command = \"touch up\"\nasync = true"} {
		for _, timeout := range []string{"1h", "1s"} {
			t.Run(timeout+" "+command, func(t *testing.T) {
				k := testkit.Parallel(t)
				k.Write("leaf.hcl", "formula \"f\" {\ntask \"t\" {\n"+command+"\n}\n}")
				k.Write("middle.hcl", "formula \"f\" {\ntask \"t\" { flow = \"leaf.hcl\" }\n}")
				k.Write("flow.hcl", fmt.Sprintf("formula \"f\" {\ntask \"t\" {\nflow = \"middle.hcl\"\ntimeout = %q\n}\n}", timeout))
				id := detachRun(k, "flow.hcl")
				if timeout == "1s" {
					wantFailure(t, runFlow(k, 3, "watch", id).Steps[0], ledger.TimedOut)
				} else {
					if testkit.AwaitFile(t, k.Path("up")); strings.Contains(command, "async") {
						awaitSuspension(k, id)
					}
					k.Expect(0, "flow", "cancel", id)
					check.Same(t, "the number of cancelled runs", len(listRuns(k, "--state", "cancelled")), 3)
				}
				check.Same(t, "the number of live runs", len(listRuns(k, "--state", "running,waiting,resumable")), 0)
				check.Same(t, "the number of IDs", len(k.Status().IDs), 0)
			})
		}
	}
}

func TestARetryGoesOnInsideAChild(t *testing.T) {
	k := testkit.Parallel(t)
	k.Write("child.hcl", `formula "c" {
		task "once" { command = "echo once >>ran" }
		task "flaky" {
			command    = "echo no space >&2; test -e mended"
			depends_on = [task.once]
		}
	}`)
	k.Write("flow.hcl", "formula \"f\" {\ntask \"t\" { flow = \"child.hcl\" }\n}")
	failed := runFlow(k, 3, "run", "flow.hcl")
	wantFailure(t, failed.Steps[0], ledger.FlowFailed, "c::flaky", "status 1")
	failed = runFlow(k, 3, "retry", failed.Run)
	k.Write("mended", "")
	runFlow(k, 0, "retry", failed.Run)
	wantWords(k, "ran", "once")

	check.NoError(t, os.Remove(k.Path("mended")))
	failed = runFlow(k, 3, "run", "flow.hcl")
	k.Write("mended", "")
	k.Expect(0, "flow", "purge", failed.Steps[0].Child)
	check.Mentions(t, k.Expect(2, "flow", "retry", failed.Run).Stderr, "--redo f::t")
	runFlow(k, 0, "retry", failed.Run, "--redo", "f::t")
	wantWords(k, "ran", "once once once")
}

func TestARetryLooksAgainInsideAChildThatCompleted(t *testing.T) {
	k := testkit.Parallel(t)
	k.Write("leaf.hcl", `
		probe "cert" {
			file   = formula.c.task.request.stdout
			schema = { status = string }
		}
		formula "c" {
			task "request" { command = "echo request >>ran; echo cert.json" }
			wait "issued" {
				target    = probe.cert
				until     = probe.cert.status == "ISSUED"
				fail_when = probe.cert.status == "REVOKED"
			}
		}`)
	k.Write("middle.hcl", "formula \"m\" {\ntask \"t\" { flow = \"leaf.hcl\" }\n}")
	k.Write("plain.hcl", "formula \"p\" {\ntask \"t\" { command = \"true\" }\n}")
	k.Write("flow.hcl", `formula "f" {
		task "cert" { flow = "middle.hcl" }
		task "plain" { flow = "plain.hcl" }
		task "install" {
			command    = "test -e mended"
			depends_on = [task.cert, task.plain]
		}
	}`)
	k.Write("cert.json", `{"status": "ISSUED"}`)
	first := runFlow(k, 3, "run", "flow.hcl")
	k.Write("mended", "")
	k.Write("cert.json", `{"status": "REVOKED"}`)
	second := runFlow(k, 3, "retry", first.Run)
	wantFailure(t, stepIn(t, second, "f::cert"), ledger.FlowFailed, "c::issued")
	check.Same(t, "where the child with only commands is reused from", stepIn(t, second, "f::plain").ReusedFrom, first.Run)
	check.Mentions(t, k.Expect(2, "flow", "logs", second.Run, "plain").Stderr, stepIn(t, first, "f::plain").Child)
	k.Write("cert.json", `{"status": "ISSUED"}`)
	runFlow(k, 0, "retry", second.Run)
	wantWords(k, "ran", "request")
}

func TestAnOutputHasItsWaitReadAgainAfterAResume(t *testing.T) {
	k := testkit.Parallel(t)
	k.Write("cert-7.json", `{"status": "ISSUED"}`)
	k.Write("flow.hcl", askFlow("")+`
		probe "cert" {
			file   = formula.g.task.request.stdout
			schema = { status = string }
		}
		formula "g" {
			task "request" { command = "echo cert-7.json" }
			wait "issued" {
				target    = probe.cert
				until     = probe.cert.status == "ISSUED"
				fail_when = probe.cert.status == "REVOKED"
			}
		}
		output "early" { value = formula.g.wait.issued.status }
		output "late" { value = [formula.g.wait.issued.status, formula.f.task.ask.result] }`)
	id := detachRun(k, "flow.hcl")
	awaitSuspension(k, id)
	k.Write("cert-7.json", `{"status": "REVOKED"}`)
	complete(k, order{CallbackID: wordsOf(k, "asked")[0], token: wordsOf(k, "asked")[1]}, "1")
	detail := runFlow(k, 3, "watch", id)
	wantFailure(t, stepIn(t, detail, "g::issued"), ledger.FailWhen)
	check.Same(t, "the outputs", fmt.Sprintf("%s", detail.Outputs), `map[early:"ISSUED"]`)
}

func TestWhenLocalsAndVariableFiles(t *testing.T) {
	k := testkit.Parallel(t)
	k.Write("flow.hcl", `
		variable "hosts" { type = list(string) }
		variable "port" { type = number }
		variable "name" {}
		locals {
			address = "${var.name}:${var.port}"
			pending = formula.f.task.look.result.pending
		}
		formula "f" {
			task "look" { command = "echo look >>ran; echo '{\"pending\": 0}'" }
			task "migrate" {
				when    = local.pending > 0
				command = "echo migrate >>ran"
			}
			task "each" {
				for_each   = var.hosts
				command    = "echo each >>ran"
				depends_on = [task.migrate]
			}
			task "last" {
				command    = ["sh", "-c", "echo $0 >>ran", "${local.address}/${coalesce(task.migrate.exit_code, "none")}"]
				depends_on = [task.each]
			}
		}
		output "broken" { value = var.port == 1 ? local.pending.nothing : null }`)
	k.Write("a.vars", "hosts = []\nport = 1\nname = \"file\"\n")
	k.Write("b.json", "\ufeff{\"port\": 80}")
	detail := runFlow(k, 0, "run", "flow.hcl", "--var", "name=flag", "--var-file", "a.vars", "--var-file", "b.json")
	wantStates(t, detail, "f::migrate", "skipped", "f::each", "skipped")
	wantWords(k, "ran", "look flag:80/none")
	wantFailure(t, stepIn(t, runFlow(k, 3, "run", "flow.hcl", "--var-file", "a.vars"), "output.broken"), ledger.BadExpression)
}

func TestASensitiveVariableIsNeverShown(t *testing.T) {
	k := testkit.Parallel(t)
	const secret = "s3cr3t-t0ken"
	k.Write("child.hcl", `
		variable "plain" {}
		formula "c" {
			task "t" { command = ["sh", "-c", "echo $0; echo $0 >&2; exit 1", var.plain] }
		}`)
	k.Write("flow.hcl", `
		variable "token" { sensitive = true }
		probe "p" {
			command = ["echo", jsonencode({ token = var.token })]
			schema  = { token = string }
		}
		formula "f" {
			task "json" { command = ["sh", "-c", "echo $0 | tee got", jsonencode([var.token])] }
			task "child" {
				flow = "child.hcl"
				vars = { plain = var.token }
			}
			task "nowhere" {
				command = "true"
				cwd     = "/${var.token}"
			}
			task "program" { command = [var.token] }
			wait "w" {
				target    = probe.p
				until     = probe.p.token == ""
				fail_when = probe.p.token == var.token
			}
		}
		output "url" { value = "https://x/${var.token}" }`)
	reply := k.Expect(3, "flow", "run", "flow.hcl", "--var", "token="+secret)
	wantWords(k, "got", `["`+secret+`"]`)
	runs, shown := listRuns(k), reply.Stdout+reply.Stderr
	for _, args := range [][]string{
		{"flow", "plan", "flow.hcl", "--var", "token=" + secret}, {"events"}, {"flow", "show", runs[0].Run}, {"flow", "show", runs[0].Run, "--json"},
		{"flow", "show", runs[1].Run, "--json"}, {"flow", "logs", runs[0].Run, "json"}, {"flow", "logs", runs[1].Run, "t"},
	} {
		shown += k.Expect(0, args...).Stdout
	}
	if check.Mentions(t, shown, "https://x/***", `["***"]`, "***\n***\n"); strings.Contains(shown, secret) {
		t.Errorf("the secret is in:\n%s", shown)
	}
}

func TestASensitiveVariableCannotNameAnID(t *testing.T) {
	k := testkit.Parallel(t)
	k.Write("child.hcl", "variable \"name\" {}\nformula \"c\" {\ntask \"t\" { restart = var.name }\n}")
	k.Write("flow.hcl", `
		variable "token" { sensitive = true }
		locals { id = "agent@${var.token}" }
		formula "f" {
			task "own" { ensure = local.id }
			task "child" {
				flow = "child.hcl"
				vars = { name = local.id }
			}
		}`)
	said := k.Expect(2, "flow", "run", "flow.hcl", "--var", "token=s3cr3t").Stderr
	check.Mentions(t, said, "ensure cannot use a sensitive variable", "restart cannot use a sensitive variable")
}

func TestOneSetOfFormulasInSeveralOrders(t *testing.T) {
	k := testkit.Parallel(t)
	k.Write("formulas.hcl", `
		formula "a" {
			task "t" { command = "echo a >>ran" }
		}
		formula "b" {
			task "t" { command = "echo b >>ran; test -e mended" }
		}`)
	k.Write("forwards.hcl", `compose "b" { depends_on = [formula.a] }`)
	k.Write("backwards.hcl", `compose "a" { depends_on = [formula.b] }`)
	runFlow(k, 3, "run", "formulas.hcl", "--with", "forwards.hcl", "--with", "./forwards.hcl")
	failed := runFlow(k, 3, "run", "formulas.hcl", "--with", "backwards.hcl")
	check.Same(t, "the plan", k.Expect(0, "flow", "plan", "formulas.hcl", "--with", "backwards.hcl").Stdout, "+ b::t\n+ a::t\n")
	check.Mentions(t, k.Expect(2, "validate", "formulas.hcl", "--with", "forwards.hcl", "--with", "backwards.hcl").Stderr, "cycle")

	check.NoError(t, os.Remove(k.Path("backwards.hcl")))
	check.Mentions(t, k.Expect(2, "flow", "run", "formulas.hcl", "--with", "backwards.hcl").Stderr, "cannot read backwards.hcl")
	k.Write("mended", "")
	check.Mentions(t, k.Expect(0, "flow", "show", runFlow(k, 0, "retry", failed.Run).Run).Stdout, "backwards.hcl")
	wantWords(k, "ran", "a b b b a")
}

func TestLabels(t *testing.T) {
	k := testkit.Parallel(t)
	k.Write("flow.hcl", "formula \"f\" {\ntask \"t\" { command = \"test -e good\" }\n}")
	failed := runFlow(k, 3, "run", "flow.hcl", "--label", "tenant=a=b", "--label", "tier=1")
	runFlow(k, 3, "run", "flow.hcl", "--label", "tier=1")
	k.Write("good", "")
	retry := runFlow(k, 0, "retry", failed.Run)
	check.Same(t, "the number with both labels", len(listRuns(k, "--label", "tier=1", "--label", "tenant=a=b")), 2)
	check.Same(t, "the completed one", listRuns(k, "--label", "tenant=a=b", "--state", "completed")[0].Run, retry.Run)
	check.Mentions(t, k.Expect(2, "flow", "list", "--state", "done").Stderr, "unknown state")
}
