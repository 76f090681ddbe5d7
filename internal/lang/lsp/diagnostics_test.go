package lsp

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/validate"
)

func TestDiagnosticsAreThoseOfValidate(t *testing.T) {
	e := besideShared(t)
	for text, marked := range map[string]string{
		inFormula("wait \"w\" {\ntarget = probe.nope\nuntil = true\n}"): "nope",
		inWait(`until = probe.cert.nope == 1`):                          "nope",
		inWait(`until = probe.cert.status == 1`):                        "1",
		inWait(`until = probe.cert.status + 1 == 2`):                    "probe.cert.status + 1",
		inWait(``): `wait "w"`,
		inWait("until = true\ntimeout = \"soon\""): `"soon"`,
		inTask(`command = ["a" b]`):                "b",
	} {
		e.edit("main.hcl", text)
		_, err := validate.Files([]hclfile.Source{{Name: "main.hcl", Content: []byte(text)}, {Name: "shared.hcl", Content: []byte(shared)}}, e.dir, nil)
		problems, _ := errors.AsType[*hclfile.Problems](err)
		found := e.diagnostics("main.hcl")
		check.Same(t, "the number of diagnostics", len(found), len(problems.List))
		check.Mentions(t, found[0].Message, problems.List[0].Message, problems.List[0].Hint)
		check.Same(t, "the marked text", slice(t, text, found[0].Range), marked)
	}
	e.edit("main.hcl", inFormula(""))
	check.Same(t, "the number of diagnostics once it is mended", len(e.diagnostics("main.hcl")), 0)
}

func TestPositionsAfterOtherThanASCII(t *testing.T) {
	e := newEditor(t)
	for _, lineEnd := range []string{"\n", "\r\n", "\r"} {
		for _, mark := range []string{"", bom} {
			text := mark + strings.ReplaceAll("/* 👩‍👩‍👧 e\u0301 */ service \"a\" { command = [\"日本😀\", instnce] }\n\n"+
				"service \"b\" {\n\tcommand = [\"😀\", sokcet]\n}", "\n", lineEnd)
			e.edit("a.hcl", text)
			found := e.diagnostics("a.hcl")
			check.Same(t, "the number of diagnostics", len(found), 2)
			for i, want := range [][2]string{{"instnce", "instance"}, {"sokcet", "socket"}} {
				check.Same(t, "the marked text", slice(t, text, found[i].Range), want[0])
				offered := ask[[]completion](e, "completion", "a.hcl", found[i].Range.End)
				check.Same(t, "the text that a completion replaces", slice(t, text, offered[0].Edit.Range), want[0])
				fix := ask[[]codeAction](e, "codeAction", "a.hcl", found[i].Range.Start)[0].Edit.Changes[e.uri("a.hcl")][0]
				check.Same(t, "the fixed text", apply(t, text, fix), strings.Replace(text, want[0], want[1], 1))
			}
			formatted, err := hclfile.Format([]hclfile.Source{{Content: []byte(text)}})
			check.NoError(t, err)
			check.Same(t, "the formatted text", apply(t, text, ask[[]textEdit](e, "formatting", "a.hcl", position{})[0]), string(formatted[0]))
		}
	}
}

func TestAnEditShowsInTheOtherFiles(t *testing.T) {
	e := besideShared(t)
	main := inTask(`command = ["😀", var.mode]`)
	saved := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(main)) {
		saved = append(saved, byte(unit), byte(unit>>8))
	}
	e.save("main.hcl", string(saved))
	e.edit("shared.hcl", strings.Replace(shared, `"mode"`, `"speed"`, 1))
	check.Same(t, "the marked text in the closed file", slice(t, main, e.diagnostics("main.hcl")[0].Range), "mode")

	e.edit("main.hcl", main)
	e.close("shared.hcl")
	check.Same(t, "the number of diagnostics once the edit is dropped", len(e.diagnostics("main.hcl")), 0)

	check.NoError(t, os.Remove(filepath.Join(e.dir, "shared.hcl")))
	e.send(object{"method": "workspace/didChangeWatchedFiles", "params": object{}})
	check.Mentions(t, e.diagnostics("main.hcl")[0].Message, `unknown probe "cert"`)
	e.close("main.hcl")
	check.Same(t, "the number of diagnostics with nothing open", len(e.diagnostics("main.hcl")), 0)
}

func TestFoldersThatAreNotOneFlow(t *testing.T) {
	e := besideShared(t)
	e.save("services.hcl", inService(""))
	e.save("job.hcl", "variable \"mode\" {}\njob \"web\" {}\n")
	e.edit("main.hcl", inFormula(""))
	check.Same(t, "the number of diagnostics beside services and a Nomad job", len(e.diagnostics("main.hcl")), 0)

	e.edit("solo.hcl", `formula "storage" {
  task "t" { command = ["true"] }
}`)
	clash := e.diagnostics("solo.hcl")[0]
	check.Mentions(t, clash.Message, `duplicate formula "storage"`)
	check.Same(t, "the severity for a flow that is good by itself", clash.Severity, severityWarning)

	check.NoError(t, os.Symlink("missing", filepath.Join(e.dir, "broken.hcl")))
	e.edit("solo.hcl", e.texts["solo.hcl"])
	check.Mentions(t, e.diagnostics("solo.hcl")[0].Message, "other files are left out", "broken.hcl")
}

func TestWhoseFileItIs(t *testing.T) {
	for _, c := range []struct {
		name, text string
		ours       bool
	}{
		{"main.tf", `variable "x" { nullable = true }`, false},
		{"variables.pkr.hcl", `variable "x" { nullable = true }`, false},
		{"main.hcl", "variable \"x\" { nullable = true }\nresource \"a\" \"b\" {}", false},
		{"web.hcl", "job \"web\" {\n group \"g\" {\n  service {\n  }\n  task \"t\" {\n driver = \"exec\"\n }\n }\n}", false},
		{"flat.hcl", "job \"web\" {\ngroup \"g\" {\nservice \"s\" {\n}\n}\n}", false},
		{"consul.hcl", "service {\n name = \"web\"\n tags = []\n port = 80\n}", false},
		{"policy.hcl", `service "web" { policy = "read" }`, false},
		{"root.hcl", "locals {}\ninputs = { a = 1 }", false},
		{".terraform.lock.hcl", `provider "a/b" { version = "1" }`, false},
		{"half.hcl", `job "web" { datacenters = [`, false},
		{"a.hcl", `service "a" { bogus = 1 }`, true},
		{"a.hcl", `service { command = ["a"] }`, true},
		{"a.hcl", `servce "a" { command = ["a"] }`, true},
		{"a.hcl", `task "a" { command = ["a"] }`, true},
		{"a.hcl", "job \"x\" {}\nformula \"f\" {}", true},
		{"a.hcl", `formula "f" { task "`, true},
		{"a.hcl", `flows { retention = "x" }`, true},
		{"a.hcl", `variablle "x" {}`, true},
		{"a.conf", `service "a" {}`, true},
	} {
		e := besideShared(t)
		e.edit(c.name, c.text)
		if found := e.diagnostics(c.name); (len(found) > 0) != c.ours {
			t.Errorf("%s with %q has the diagnostics %v", c.name, c.text, found)
		}
		if outline := ask[[]symbol](e, "documentSymbol", c.name, position{}); (outline != nil) != c.ours {
			t.Errorf("%s with %q has the outline %v", c.name, c.text, outline)
		}
	}
	e := newEditor(t)
	e.edit("variables.hcl", `variable "x" { nullable = true }`)
	check.Same(t, "the number of diagnostics for variables with no flow beside them", len(e.diagnostics("variables.hcl")), 0)
}

func TestQuickFixes(t *testing.T) {
	e := besideShared(t)
	for _, c := range []struct {
		in           func(string) string
		wrong, right string
	}{
		{inService, `‸usr = "a"`, `user = "a"`},
		{inService, `‸requires = ["dbb@${instance}"]`, `requires = ["db@${instance}"]`},
		{inFormula, `‸tsk "t" { command = ["a"] }`, `task "t" { command = ["a"] }`},
		{inFormula, `‸after "storag" {}`, `after "storage" {}`},
		{inFormula, `‸after "storage" { condition = "faild" }`, `after "storage" { condition = "failed" }`},
		{inWait, `‸until = probe.cert.status == "ISUED"`, `until = probe.cert.status == "ISSUED"`},
		{inWait, `‸until = probe.cert.statsu == "ISSUED"`, `until = probe.cert.status == "ISSUED"`},
		{inWait, `‸until = probe.cert["statsu"] == "ISSUED"`, `until = probe.cert["status"] == "ISSUED"`},
		{inFormula, "wait \"w\" {\nuntil = true\n‸target = probe.oddname\n}", "wait \"w\" {\nuntil = true\ntarget = probe[\"odd name\"]\n}"},
		{inTask, `‸command = ["a", "${task.dn.stdout}!"]`, `command = ["a", "${task.dns.stdout}!"]`},
		{inTask, `‸command = ["a", task.issued.status]`, `command = ["a", wait.issued.status]`},
		{inTask, `‸command = ["a", task.db.socket]`, `command = ["a", formula.storage.task.db.socket]`},
		{inTask, `‸timeout = trimspce("1s")` + "\nensure = \"a\"", `timeout = trimspace("1s")` + "\nensure = \"a\""},
	} {
		actions := ask[[]codeAction](e, "codeAction", "main.hcl", e.edit("main.hcl", c.in(c.wrong)))
		if len(actions) != 1 {
			t.Errorf("%s has the fixes %v for %v", c.wrong, actions, e.diagnostics("main.hcl"))
			continue
		}
		check.Same(t, "the fixed text", apply(t, e.texts["main.hcl"], actions[0].Edit.Changes[e.uri("main.hcl")][0]), c.in(c.right))
		e.edit("main.hcl", c.in(c.right))
		check.Same(t, "the number of diagnostics after the fix", len(e.diagnostics("main.hcl")), 0)
	}
}
