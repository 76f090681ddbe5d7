package lsp

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/lang/keys"
)

func TestHover(t *testing.T) {
	e := besideShared(t)
	for text, want := range map[string][]string{
		inService(`kill_gr‸ace = "1s"`):             {keys.Service.Key("kill_grace").Help, "duration", "Default: `\"10s\"`"},
		inService(`cwd = inst‸ance`):                {"instance: string", "follows the `@`"},
		inService(`cwd = data‸_dir`):                {"data_dir: string", "own directory"},
		inService(`sco‸pe = "host"`):                {"cannot be overridden"},
		inOverride(`mem‸ory_max = "4GiB"`):          {"The service has", `memory_max = "1GiB"`},
		inTask(`as‸ync = true`):                     {"comes by callback."},
		inWait(`‸until = true`):                     {"predicate", "Required"},
		inFormula(`wa‸it "w" {}`):                   {`wait "NAME"`, keys.Wait.Help},
		inWait(`until = probe.cert.sta‸tus ==`):     {`probe.cert.status: enum("PENDING", "ISSUED")`},
		inWait(`until = probe.cert.iss‸uer.status`): {"probe.cert.issuer: optional({ status = string, trusted = bool })"},
		inTask(`command = [task.dns.std‸out]`):      {"task.dns.stdout: "},
		inTask(`command = var.ho‸sts`):              {"var.hosts: list(string)"},
		inTask(`command = [var.mo‸de]`):             {`enum("fast", "safe")`, `How \*hard\* to try`},
		inTask(`command = [jo‸in("", [])]`):         {"join(separator, lists...)"},
		inTask(`command = [var.no‸pe]`):             nil,
		inTask(`command = ["var.mo‸de"]`):           nil,
	} {
		shown := ask[*hover](e, "hover", "main.hcl", e.edit("main.hcl", text))
		if (shown == nil) != (want == nil) {
			t.Errorf("the hover is %v in\n%s", shown, text)
		} else if shown != nil {
			check.Mentions(t, shown.Contents.Value, want...)
		}
	}
}

func TestDefinition(t *testing.T) {
	e := besideShared(t)
	for text, want := range map[string]string{
		inTask(`command = [var.mo‸de]`):                       `shared.hcl:1 "mode"`,
		inTask(`command = ["${v‸ar.hosts[0]}"]`):              `shared.hcl:5 "hosts"`,
		inTask(`command = [task.d‸ns.stdout]`):                `main.hcl:2 "dns"`,
		inTask(`command = [formula.sto‸rage.task.db.socket]`): `shared.hcl:21 "storage"`,
		inTask(`command = [formula.storage.task.d‸b.socket]`): `shared.hcl:22 "db"`,
		inTask(`command = [wait.issued.issuer.sta‸tus]`):      `shared.hcl:10 status`,
		inWait(`until = probe.cert.sta‸tus ==`):               `shared.hcl:11 status`,
		inWait(`until = probe["odd‸ name"].n`):                `shared.hcl:16 "odd name"`,
		inFormula(`after "sto‸rage" {}`):                      `shared.hcl:21 "storage"`,
		inService(`requires = ["d‸b@${instance}"]`):           `main.hcl:1 "db"`,
		inService("") + `service "app@b‸ig" {}`:               `main.hcl:2 "app"`,
		inTask(`command = [task.d‸b.socket]`):                 ``,
	} {
		got := ""
		for _, at := range ask[[]location](e, "definition", "main.hcl", e.edit("main.hcl", text)) {
			path, _ := pathOf(at.URI)
			name := filepath.Base(path)
			got += fmt.Sprintf("%s:%d %s", name, at.Range.Start.Line+1, slice(t, map[string]string{"shared.hcl": shared, "main.hcl": e.texts["main.hcl"]}[name], at.Range))
		}
		if got != want {
			t.Errorf("got %s, want %s in\n%s", got, want, text)
		}
	}
}

func TestOutline(t *testing.T) {
	var describe func([]symbol) string
	describe = func(symbols []symbol) (text string) {
		for _, s := range symbols {
			text += "(" + strings.TrimSpace(s.Detail+" "+s.Name) + describe(s.Children) + ")"
		}
		return text
	}
	e := newEditor(t)
	at := e.edit("main.hcl", inFormula("health_gate {\n    command = [")+`variable "v" {}`)
	check.Same(t, "the outline", describe(ask[[]symbol](e, "documentSymbol", "main.hcl", at)),
		"(formula edge(task dns)(wait issued)(health_gate))(variable v)")
}

// painting returns each semantic token as its type and its text.
func painting(e *editor, name string) (parts []string) {
	e.t.Helper()
	types, at := parse[[]string](e.t, []byte(legend)), position{}
	for data := ask[semanticTokens](e, "semanticTokens/full", name, at).Data; len(data) > 0; data = data[5:] {
		if data[0] < 0 || data[1] < 0 {
			e.t.Fatalf("the tokens of %q are out of order", e.texts[name])
		} else if data[0] > 0 {
			at.Character = 0
		}
		at = position{at.Line + data[0], at.Character + data[1]}
		parts = append(parts, types[data[3]]+":"+slice(e.t, e.texts[name], textRange{at, position{at.Line, at.Character + data[2]}}))
	}
	return parts
}

func TestSemanticTokens(t *testing.T) {
	e := newEditor(t)
	e.edit("main.hcl", bom+"formula \"😀\" { /* a\r\nb */\r\n wait \"w\" {\r\n until = !contains([\"é${var.x}\"], 1.5)\r\n timeout = \"5min\"\r\n}}")
	check.Same(t, "the tokens", strings.Join(painting(e, "main.hcl"), " "),
		`keyword:formula string:"😀" comment:/* a comment:b */ keyword:wait string:"w" keyword:until operator:! function:contains `+
			`string:"é variable:var property:x string:" number:1.5 property:timeout number:"5min"`)
}

func TestFormattingLeavesGoodOrBrokenTextAlone(t *testing.T) {
	e := newEditor(t)
	for _, text := range []string{"service \"a\" {\n  command = [\"a\"]\n}\n", `service   "a" {`} {
		check.Same(t, "the number of edits", len(ask[[]textEdit](e, "formatting", "a.hcl", e.edit("a.hcl", text))), 0)
	}
}
