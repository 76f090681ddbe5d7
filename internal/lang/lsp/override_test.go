package lsp

import (
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
)

func TestAnOverrideFindsItsServiceInAnotherFile(t *testing.T) {
	e := newEditor(t)
	e.save("app.hcl", inService(`data_dir = "/srv/app/${instance}"`))
	const text = `service "ap@big" {cwd=data_dir}`
	e.edit("big.hcl", text)
	found := e.diagnostics("big.hcl")
	check.Same(t, "the number of diagnostics", len(found), 1)
	check.Mentions(t, found[0].Message, `no service "ap"`)

	fix := ask[[]codeAction](e, "codeAction", "big.hcl", found[0].Range.Start)[0].Edit.Changes[e.uri("big.hcl")][0]
	fixed := apply(t, text, fix)
	at := e.edit("big.hcl", fixed)
	check.Same(t, "the number of diagnostics once it is mended", len(e.diagnostics("big.hcl")), 0)
	check.Same(t, "the formatted text", apply(t, fixed, ask[[]textEdit](e, "formatting", "big.hcl", at)[0]), "service \"app@big\" { cwd = data_dir }\n")
}
