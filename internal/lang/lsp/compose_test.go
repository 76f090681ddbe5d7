package lsp

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
)

const composed = `locals { zone = "eu" }

formula "tenants" {
  for_each = ["a", "b"]
  task "up" { ensure = "app@${each.key}" }
}

formula "child" {
  task "run" { flow = "./child" }
}
`

func besideComposed(t *testing.T) *editor {
	e := besideShared(t)
	e.save("composed.hcl", composed)
	check.NoError(t, os.Mkdir(filepath.Join(e.dir, "child"), 0o700))
	e.save("child/flow.hcl", "formula \"f\" {\n  task \"t\" { command = [\"true\"] }\n}\noutput \"arn\" { value = 1 }\n")
	return e
}

func TestCompletionInAComposedFlow(t *testing.T) {
	e := besideComposed(t)
	for text, want := range map[string]string{
		inTask(`command = [local.‸`):                         "zone",
		inTask("for_each = var.hosts\ncommand = [each.‸"):    "key value",
		inTask(`command = [formula.tenants["a"].task.up.‸`):  "pid socket",
		inTask(`depends_on = [formula.tenants["a"].task.‸]`): "up",
		inTask(`command = [formula.child.task.run.result.‸`): "arn",
		inTask(`when = wait.issued.status == ‸`):             "ISSUED PENDING",
		`output "o" { value = formula.storage.task.‸ }`:      "db",
		`compose "‸" {}`: "child storage tenants",
		"compose \"storage\" {\nhealth_gate {\n cwd = task.‸\n}}": "db",
	} {
		if got := strings.Join(labels(ask[[]completion](e, "completion", "main.hcl", e.edit("main.hcl", text))), " "); got != want {
			t.Errorf("got %s, want %s in\n%s", got, want, text)
		}
	}
}

func TestDefinitionInAComposedFlow(t *testing.T) {
	e := besideComposed(t)
	for text, want := range map[string]string{
		inTask(`command = [local.zo‸ne]`):                          "zone",
		inTask(`command = [formula.tenants["a"].task.u‸p.socket]`): `"up"`,
		`compose "ten‸ants" {}`:                                    `"tenants"`,
	} {
		found := ask[[]location](e, "definition", "main.hcl", e.edit("main.hcl", text))
		check.Same(t, "the number of definitions", len(found), 1)
		check.Same(t, "the definition", slice(t, composed, found[0].Range), want)
	}
}

func TestAMistakeInAChildFlowShowsInItsParent(t *testing.T) {
	e := besideComposed(t)
	e.edit("composed.hcl", composed)
	check.Same(t, "the number of diagnostics", len(e.diagnostics("composed.hcl")), 0)
	e.save("child/flow.hcl", `formula "f" { bogus = 1 }`)
	e.edit("composed.hcl", composed)
	check.Mentions(t, e.diagnostics("composed.hcl")[0].Message, "child/flow.hcl:1:15", "bogus")

	e.save("leaf.txt", `formula "f" {`)
	for _, child := range []string{`formula "f" { bogus = 1 }`, `formula "f" { flow =`, "formula \"f\" {\ntask \"t\" { flow = \"../leaf.txt\" }\n}"} {
		e.save("child/flow.hcl", child)
		e.edit("composed.hcl", composed)
		check.Same(t, "the marked text for "+child, slice(t, composed, e.diagnostics("composed.hcl")[0].Range), `"./child"`)
	}
}

func TestTheDefinitionOfAChildFlowIsItsFiles(t *testing.T) {
	e := besideComposed(t)
	found := ask[[]location](e, "definition", "main.hcl", e.edit("main.hcl", inTask(`flow = "./ch‸ild"`)))
	check.Same(t, "the number of definitions", len(found), 1)
	check.Same(t, "the file", found[0].URI, e.uri("child/flow.hcl"))
}

func TestSeveralOrdersInOneFolder(t *testing.T) {
	e := besideComposed(t)
	e.save("first.hcl", `compose "child" { depends_on = [formula.tenants] }`)
	for text, want := range map[string]int{
		`compose "child" { parallel = false }`:               severityWarning,
		`compose "tenants" { depends_on = [formula.child] }`: severityWarning,
		`compose "tenants" { depends_on = [formula.nope] }`:  severityError,
	} {
		e.edit("second.hcl", text)
		found := append(e.diagnostics("second.hcl"), e.diagnostics("first.hcl")...)
		check.Same(t, "the severity for "+text, found[0].Severity, want)
	}
}

func TestAMisspeltFunctionHasAQuickFix(t *testing.T) {
	e := besideShared(t)
	for _, key := range []string{`command = [up‸er("a")]`, `command = [for h in ["a"] : try(up‸er(h), "")]`, "command = [\"a\"]\ntimeout = up‸er(\"1\")"} {
		fix := ask[[]codeAction](e, "codeAction", "main.hcl", e.edit("main.hcl", inTask(key)))[0].Edit.Changes[e.uri("main.hcl")][0]
		check.Same(t, "the fixed text", apply(t, e.texts["main.hcl"], fix), strings.Replace(e.texts["main.hcl"], "uper", "upper", 1))
	}
}

func TestCompletionOfAChildsVariables(t *testing.T) {
	e := besideComposed(t)
	e.save("child/variables.hcl", "variable \"domain\" {}\nvariable \"days\" { default = 90 }\nvariable \"odd name\" {}\n")
	for vars, want := range map[string]string{
		"{ ‸ }":                        `days = |domain = |"odd name" = `,
		"{‸":                           `days = |domain = |"odd name" = `,
		"{ do‸ }":                      `days = |domain = |"odd name" = `,
		"{ domain = \"a\", ‸ }":        `days = |"odd name" = `,
		"{\n‸\n\"odd name\" = 1\n}":    `days = |domain = `,
		"{\ndays = [1,\n2]\nd‸ = 1\n}": `domain|"odd name"`,
		"{ \"‸\" = 1 }":                `days|domain|odd name`,
		"{ domain = local.‸ }":         `zone`,
	} {
		var texts []string
		for _, offer := range ask[[]completion](e, "completion", "main.hcl", e.edit("main.hcl", inTask("flow = \"./child\"\nvars = "+vars))) {
			texts = append(texts, offer.Edit.NewText)
		}
		check.Same(t, "the completions in "+vars, strings.Join(texts, "|"), want)
	}
	for _, vars := range []string{"{ domain = ‸ }", "{ domain = { ‸ } }", "{ days = [1, ‸] }", "{} ‸"} {
		offered := labels(ask[[]completion](e, "completion", "main.hcl", e.edit("main.hcl", inTask("flow = \"./child\"\nvars = "+vars))))
		check.Same(t, "whether a variable is offered in "+vars, slices.Contains(offered, "odd name"), false)
	}
}

func TestAHandlerThatCanNeverRunIsMarked(t *testing.T) {
	e := besideComposed(t)
	const order = "compose \"child\" { depends_on = [formula.tenants] }\n" +
		"compose \"storage\" {\ndepends_on = [formula.child]\nafter \"tenants\" { condition = \"failed\" }\n}\n"
	e.edit("order.hcl", order)
	found := e.diagnostics("order.hcl")[0]
	check.Same(t, "the severity", found.Severity, severityWarning)
	check.Same(t, "the marked text", slice(t, order, found.Range), `after "tenants"`)
}
