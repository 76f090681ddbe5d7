package flow_test

import (
	"encoding/base64"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/run"
	"github.com/holdfast/holdfast/internal/run/ledger"
)

// everythingShown is all that the commands say of every run, and the daemon's own log.
func everythingShown(k *testkit.Kit) string {
	var all strings.Builder
	say := func(args ...string) {
		reply := k.Run(args...)
		all.WriteString(reply.Stdout + reply.Stderr)
	}
	for _, summary := range testkit.Decode[struct{ Runs []run.Summary }](k.T, k.Expect(0, "flow", "list", "--json").Stdout).Runs {
		say("flow", "show", summary.Run)
		say("flow", "show", summary.Run, "--json")
		for _, step := range showRun(k, summary.Run).Steps {
			say("flow", "logs", summary.Run, step.Name)
			say("logs", "flow/"+summary.Run+"/"+step.Name)
		}
	}
	say("events", "--json")
	say("status", "--json")
	log, err := os.ReadFile(k.Dir.DaemonLog())
	check.NoError(k.T, err)
	return all.String() + string(log)
}

func wantHidden(t *testing.T, shown string, secrets ...string) {
	t.Helper()
	for line := range strings.Lines(shown) {
		for _, secret := range secrets {
			if strings.Contains(line, secret) {
				t.Errorf("%q is shown in: %s", secret, line)
			}
		}
	}
}

func TestASensitiveTaskMasksWhatIsMadeFromIt(t *testing.T) {
	k := testkit.Parallel(t)
	k.Write("secret", `{"password": "hunter2pass"}`)
	k.Write("inner", "tiger9lily")
	k.Write("given.hcl", `variable "p" {}
		formula "c" {
			task "t" {
				command = "echo $P | tr a-z A-Z; test -e mended"
				env     = { P = var.p }
			}
		}`)
	k.Write("giving.hcl", `formula "c" {
			task "t" {
				command   = ["cat", "inner"]
				sensitive = true
			}
			task "plain" { command = "echo visible-in-child; cat secret" }
		}
		output "o" { value = upper(formula.c.task.t.stdout) }`)
	k.Write("flow.hcl", `locals { password = formula.f.task.login.result.password }
		probe "p" {
			command = ["printf", "{\"seen\": \"%s\"}", upper(local.password)]
			schema  = { seen = string }
		}
		formula "f" {
			task "login" {
				command   = "cat secret; echo noisy-stderr >&2"
				sensitive = true
			}
			task "made" { command = ["echo", upper(local.password)] }
			task "again" { command = ["sh", "-c", "echo $0 | tr A-Z N-ZA-M; test -e mended", task.made.stdout] }
			task "opted" {
				command   = ["echo", "opted-out", local.password]
				sensitive = false
			}
			task "status" { command = ["echo", "status-is", task.login.exit_code] }
			task "file" {
				command    = "echo by-file; cat secret"
				depends_on = [task.login]
			}
			task "nowhere" {
				command = ["true"]
				cwd     = upper(local.password)
			}
			wait "w" {
				target    = probe.p
				until     = probe.p.seen == ""
				fail_when = probe.p.seen != ""
			}
			task "given" {
				flow = "given.hcl"
				vars = { p = local.password }
			}
			task "giving" {
				flow       = "giving.hcl"
				depends_on = [task.login]
			}
			task "taken" { command = ["echo", lower(task.giving.result.o)] }
			task "async" {
				command   = "echo '\"note-text\"' | holdfast flow complete $HOLDFAST_CALLBACK_ID --progress; echo '\"answer-text\"' | holdfast flow complete $HOLDFAST_CALLBACK_ID --fail"
				async     = true
				sensitive = true
			}
		}
		output "made" { value = strrev(local.password) }
		output "plain" { value = formula.f.task.status.stdout }`)
	watched := k.Expect(3, "flow", "run", "flow.hcl")
	id := regexp.MustCompile(`run (\w+)`).FindStringSubmatch(watched.Stdout + watched.Stderr)[1]
	detail := showRun(k, id)
	wantFailure(t, stepIn(t, detail, "f::again"), ledger.Exited, "status 1")
	wantFailure(t, stepIn(t, detail, "f::w"), ledger.FailWhen, "masked")
	check.Same(t, "the made output", string(detail.Outputs["made"]), `"***"`)
	check.Same(t, "the plain output", string(detail.Outputs["plain"]), `"status-is 0"`)
	check.Same(t, "the stdout of the task that opted out", stepIn(t, detail, "f::opted").Stdout, "opted-out ***\n")

	k.Write("mended", "")
	k.Write("secret", `{"password": "second3word"}`)
	retried := k.Expect(3, "flow", "retry", id, "--redo", "f::again")
	shown := everythingShown(k) + watched.Stdout + watched.Stderr + retried.Stdout + retried.Stderr
	check.Mentions(t, shown, "by-file", "visible-in-child")
	wantHidden(t, shown, "hunter2pass", "HUNTER2PASS", "UHAGRE2CNFF", "ssap2retnuh", "noisy-stderr", "tiger9lily", "TIGER9LILY", "note-text", "answer-text")
}

func TestASensitiveValueCannotBecomeAName(t *testing.T) {
	k := testkit.Parallel(t)
	k.Write("child.hcl", "variable \"v\" {}\nformula \"c\" {\nfor_each = [var.v]\ntask \"t\" { command = [\"true\"] }\n}")
	for _, use := range []string{`ensure = "app@${local.made}"`, "flow = \"child.hcl\"\nvars = { v = task.t.stdout }"} {
		oneTask(k, "flow.hcl", "true", "sensitive = true", "}", `task "u" {`, use)
		k.Write("locals.hcl", "locals { made = upper(formula.f.task.t.stdout) }")
		check.Mentions(t, k.Expect(2, "validate", "flow.hcl", "--with", "locals.hcl").Stderr, "cannot use a sensitive variable or result")
	}
}

func TestALiveTokenIsMaskedInEveryRun(t *testing.T) {
	k := testkit.Parallel(t)
	oneTask(k, "flow.hcl", `set -x; echo $HOLDFAST_CALLBACK_TOKEN >token; cat token; `+
		`echo "\"$HOLDFAST_CALLBACK_TOKEN\"" | holdfast flow complete $HOLDFAST_CALLBACK_ID --progress; `+pause, "async = true")
	id := detachRun(k, "flow.hcl")
	testkit.AwaitFile(t, k.Path("up"))
	token := wordsOf(k, "token")[0]
	shown := everythingShown(k)
	k.Write("go", "")
	awaitSuspension(k, id)
	oneTask(k, "other.hcl", "cat token; base64 -w0 token; exit 1")
	other := k.Expect(3, "flow", "run", "other.hcl")
	k.KillDaemon()
	wantHidden(t, shown+everythingShown(k)+other.Stdout+other.Stderr, token[:16], token[48:], base64.StdEncoding.EncodeToString([]byte(token))[:20])
	check.Mentions(t, k.Expect(0, "flow", "logs", id, "t").Stdout, "***")
}
