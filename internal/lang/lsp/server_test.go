package lsp

import (
	"flag"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
)

var (
	seed = flag.Uint64("seed", 1, "the seed of TestCuts")
	cuts = flag.Int("cuts", 200, "how many cuts TestCuts makes")
)

func TestABadMessageGetsAnErrorAndTheServerLivesOn(t *testing.T) {
	e := newEditor(t)
	at := e.edit("a.hcl", inService("us‸er = 1"))
	for _, c := range []struct {
		raw  string
		code int
	}{
		{frame(`{"id": 1, "method"`), codeParse},
		{frame(``), codeParse},
		{frame("\xff\x00"), codeParse},
		{frame(strings.Repeat("[", 100_000)), codeParse},
		{frame(`[{"id": 1, "method": "shutdown"}]`), codeInvalidRequest},
		{frame(`null`), codeInvalidRequest},
		{frame(`{"id": 1, "method": 2}`), codeInvalidRequest},
		{frame(`{"id": {}, "method": "shutdown"}`), codeInvalidRequest},
		{frame(`{"id": 1, "method": "initialize"}`), codeInvalidRequest},
		{frame(`{"id": 1, "method": "textDocument/hover", "params": {"position": "x"}}`), codeInvalidParams},
		{frame(`{"id": 1, "method": "textDocument/hover"}`), codeInvalidParams},
		{"Content-Type: x\r\n\r\n{}", codeParse},
		{"Content-Length: -1\r\n\r\n{}", codeParse},
		{"Content-Length: many\r\n\r\n", codeParse},
		{"Content-Length: 5\r\n\r\n" + `{"id": 1, "method": "shutdown"}`, codeParse},
		{strings.Repeat("x", 100_000) + "\r\n\r\n", codeParse},
		{"Content-Length: 99999999999999999999999\r\n\r\n", codeInvalidRequest},
		{frame(`"` + strings.Repeat("x", maxMessage) + `"`), codeInvalidRequest},
	} {
		e.write(c.raw)
		if m := e.response(); m.Error == nil || m.Error.Code != c.code {
			t.Fatalf("%.80q got %s and %v, want the code %d", c.raw, m.Result, m.Error, c.code)
		}
		check.Mentions(t, ask[hover](e, "hover", "a.hcl", at).Contents.Value, "user")
	}
	for _, far := range []position{{-1, -1}, {0, 1 << 40}, {1 << 40, 0}} {
		ask[[]completion](e, "completion", "a.hcl", far)
	}
}

func TestNoEditIsWorkedOutFromTextThatWasLost(t *testing.T) {
	e := newEditor(t)
	for _, lost := range []string{
		"Content-Length: 999999999\r\n\r\n" + `{"method": "textDocument/didChange", "params": "` + strings.Repeat("x", 10_000),
		frame(`{"method": "textDocument/didChange", "params": {`),
	} {
		at := e.edit("a.hcl", `service "a"   {}`)
		check.Same(t, "the number of edits", len(ask[[]textEdit](e, "formatting", "a.hcl", at)), 1)
		e.write(lost)
		check.Same(t, "the id of the error", string(e.response().ID), "null")
		check.Same(t, "the code", e.request("formatting", "a.hcl", at).Error.Code, codeFailed)
	}
}

func TestAChangeMayHaveARange(t *testing.T) {
	e := newEditor(t)
	at := e.edit("a.hcl", bom+`service "a" { ‸comand = ["a"] }`)
	change := object{"range": textRange{at, position{0, at.Character + 3}}, "text": "comm"}
	e.send(object{"method": methodChange, "params": object{"textDocument": object{"uri": e.uri("a.hcl")}, "contentChanges": []object{change}}})
	check.Same(t, "the number of diagnostics", len(e.diagnostics("a.hcl")), 0)
}

func TestTextPastTheLimits(t *testing.T) {
	e := newEditor(t)
	for _, piece := range []string{"a {", "[", `"${`, "a["} {
		at := e.edit("a.hcl", `formula "f" { task "t" { command = `+strings.Repeat(piece, 5000)+"‸")
		check.Mentions(t, e.diagnostics("a.hcl")[0].Message, "limit")
		for _, feature := range []string{"completion", "hover", "definition", "documentSymbol", "semanticTokens/full", "formatting"} {
			ask[any](e, feature, "a.hcl", at)
		}
	}
}

// TestCuts damages the examples as typing does, and asks for everything there.
// The editor ends the test at a crash, or a position that is not in the text.
func TestCuts(t *testing.T) {
	texts := []string{shared + inTask("command = [\"😀 ${var.mode}\", var[\"hosts\"][0]] /* é */\nenv = { A = <<-EOT\n %{ if true }a%{ endif }\n EOT\n}")}
	check.NoError(t, filepath.WalkDir("../../../examples", func(path string, _ fs.DirEntry, err error) error {
		if err == nil && filepath.Ext(path) == ".hcl" {
			var text []byte
			text, err = os.ReadFile(path)
			texts = append(texts, string(text))
		}
		return err
	}))
	typed := []string{"", "", ".", `"`, "[", `["`, "{", "}", "(", "${", " == ", "=", "\n", "<<A\n", "/*", "😀", ","}
	random, e, offers := rand.New(rand.NewPCG(*seed, 0)), newEditor(t), 0
	for range *cuts {
		whole := []rune(texts[random.IntN(len(texts))])
		cut := random.IntN(len(whole) + 1)
		resume := min(len(whole), cut+[]int{len(whole), 0, random.IntN(40)}[random.IntN(3)])
		text := string(whole[:cut]) + typed[random.IntN(len(typed))] + "‸" + string(whole[resume:])
		if random.IntN(4) == 0 {
			text = bom + strings.ReplaceAll(text, "\n", "\r\n")
		}
		at := e.edit("cut.hcl", text)
		text = e.texts["cut.hcl"]

		offered := ask[[]completion](e, "completion", "cut.hcl", at)
		if offers += len(offered); len(offered) > 0 {
			if replaced := offered[0].Edit.Range; replaced.Start.Line != at.Line || replaced.End.Line != at.Line ||
				replaced.Start.Character > max(at.Character, 1) || replaced.End.Character < at.Character {
				t.Fatalf("a completion at %v replaces %v in %q", at, replaced, text)
			}
		}
		if shown := ask[*hover](e, "hover", "cut.hcl", at); shown != nil {
			slice(t, text, shown.Range)
		}
		for _, found := range ask[[]location](e, "definition", "cut.hcl", at) {
			slice(t, text, found.Range)
		}
		for _, s := range ask[[]symbol](e, "documentSymbol", "cut.hcl", at) {
			check.Mentions(t, slice(t, text, s.Range), slice(t, text, s.Selection))
		}
		for _, action := range ask[[]codeAction](e, "codeAction", "cut.hcl", at) {
			apply(t, text, action.Edit.Changes[e.uri("cut.hcl")][0])
		}
		for _, edit := range ask[[]textEdit](e, "formatting", "cut.hcl", at) {
			check.Same(t, "what formatting replaces", slice(t, text, edit.Range), text)
		}
		for _, found := range e.diagnostics("cut.hcl") {
			slice(t, text, found.Range)
		}
		check.Same(t, "the numbers left over from the tokens", len(ask[semanticTokens](e, "semanticTokens/full", "cut.hcl", at).Data)%5, 0)
	}
	if offers < *cuts {
		t.Errorf("%d cuts had only %d completions", *cuts, offers)
	}
}
