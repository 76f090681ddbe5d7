// Package editors_test tries what is in editors/ with the real programs.
package editors_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/lang/keys"
)

func absolute(t *testing.T, path string) string {
	path, err := filepath.Abs(path)
	check.NoError(t, err)
	return path
}

func TestNeovim(t *testing.T) {
	nvim, k := testkit.Need(t, "nvim"), testkit.Parallel(t)
	k.Write("flow/probes.hcl", `probe "cert" {
  file   = "cert.json"
  schema = { status = enum("PENDING", "ISSUED") }
}
`)
	path := k.Write("flow/main.hcl", "\ufeff"+strings.ReplaceAll(`formula "edge" {
wait "issued" {
target=probe.cert
until= /* 🔑é */ probe.cert.status=="ISUED"
}
}
`, "\n", "\r\n"))
	reply := k.Begin(k.Command(nvim, "--headless", "-n", "-i", "NONE", "-u", absolute(t, "../../editors/neovim/holdfast.lua"),
		path, "-S", absolute(t, "testdata/neovim.lua"))).Wait()
	if reply.Code != 0 {
		t.Fatalf("Neovim exited %d: %s", reply.Code, reply.Stderr)
	}
	seen := testkit.Decode[struct {
		Marked, Message string
		Completions     []string
	}](t, reply.Stdout)
	check.Same(t, "the marked text", seen.Marked, `"ISUED"`)
	check.Mentions(t, seen.Message, "is not a value of probe.cert.status", `did you mean "ISSUED"?`)
	check.Same(t, "the completions", strings.Join(slices.Sorted(slices.Values(seen.Completions)), " "), "ISSUED PENDING")
	saved, err := os.ReadFile(path)
	check.NoError(t, err)
	check.Same(t, "the file after the quick fix and formatting", string(saved), `formula "edge" {
  wait "issued" {
    target = probe.cert
    until  = /* 🔑é */ probe.cert.status == "ISSUED"
  }
}
`)
	k.Expect(0, "validate", "flow")
}

func TestTheServerNeedsNoHomeAndExitsAsTheProtocolSays(t *testing.T) {
	k := testkit.Parallel(t).Unprivileged()
	const (
		start    = "Content-Length: 30\r\n\r\n" + `{"id":1,"method":"initialize"}`
		shutdown = "Content-Length: 28\r\n\r\n" + `{"id":2,"method":"shutdown"}`
		exit     = "Content-Length: 17\r\n\r\n" + `{"method":"exit"}`
	)
	for input, code := range map[string]int{start + shutdown + exit: 0, start + exit: 1} {
		server := k.Command("holdfast", "lsp", "--stdio")
		server.Env, server.Stdin = []string{"GORACE=atexit_sleep_ms=0"}, strings.NewReader(input)
		reply := k.Begin(server).Wait()
		check.Same(t, "the exit code", reply.Code, code)
		check.Mentions(t, reply.Stdout, `"hoverProvider":true`)
	}
}

// tokenise returns a line for each token of the files: its innermost scope, and its text.
func tokenise(t *testing.T, paths ...string) string {
	node := testkit.Need(t, "node")
	if _, err := os.Stat("testdata/textmate/node_modules"); err != nil {
		testkit.Skip(t, "vscode-textmate is not installed: run npm ci in test/editors/testdata/textmate")
	}
	// This is the extension's link to the grammar.
	command := exec.Command(node, slices.Concat([]string{"testdata/textmate/tokenise.js", "../../editors/vscode/holdfast.tmLanguage"}, paths)...)
	output, err := command.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	return "\n" + string(output)
}

func expectTokens(t *testing.T, tokens string, want ...string) {
	t.Helper()
	for _, line := range want {
		check.Mentions(t, tokens, "\n"+line+"\n")
	}
}

func TestTheGrammarOnTheExamples(t *testing.T) {
	var paths []string
	check.NoError(t, filepath.WalkDir("../../examples", func(path string, _ os.DirEntry, err error) error {
		if filepath.Ext(path) == ".hcl" {
			paths = append(paths, path)
		}
		return err
	}))
	tokens := tokenise(t, paths...)
	expectTokens(t, tokens,
		"keyword.other.block service", "keyword.other.block formula", "keyword.other.block health_gate", "keyword.other.block wait",
		"keyword.control.predicate until", "keyword.control.predicate fail_when", `constant.numeric.measure "75min"`,
		"variable.other.property command", "variable.other probe", "variable.other.member status", "variable.other instance",
		"keyword.operator ==", `string.quoted.double "ISSUED"`, "support.type enum", "support.type number", "constant.language true",
		"comment.line # One worker for each conversation. From the repository's root:")
	// Nothing may be left with no colour but brackets and the like.
	for line := range strings.Lines(tokens) {
		if text, bare := strings.CutPrefix(line, "source "); bare && strings.Trim(text, "{}[](),.=: \n") != "" {
			t.Errorf("%q has no scope", text)
		}
	}
}

func TestTheGrammarKnowsEveryBlockAndTemplates(t *testing.T) {
	text := `a = "x\n $${y} ${join("}", { b = 1 })} z"
script = <<-EOT
  until "${var.v}" # text
  EOT
task = wait.until /* task "t" { */
broken = "open
retries = 3
`
	want := []string{
		`constant.character.escape \n`, "constant.character.escape $${", "support.function join", `string.quoted.double "}"`, `string.quoted.double z"`,
		`string.unquoted.heredoc until "`, "variable.other.member v", `string.unquoted.heredoc " # text`,
		"variable.other.property task", "variable.other wait", "variable.other.member until", `comment.block /* task "t" { */`, "constant.numeric 3",
	}
	for _, block := range slices.Concat(keys.ServiceFile.All(), keys.FlowFile.All()) {
		text, want = text+block.Name+" {}\n", append(want, "keyword.other.block "+block.Name)
	}
	path := filepath.Join(t.TempDir(), "sample.hcl")
	check.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	expectTokens(t, tokenise(t, path), want...)
}
