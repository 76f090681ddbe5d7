package lsp

import (
	"runtime"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

func (e *editor) change(name string, changes ...object) {
	e.send(object{"method": methodChange, "params": object{"textDocument": object{"uri": e.uri(name)}, "contentChanges": changes}})
}

func TestADocumentPastTheLimitIsRefusedUnreadHoweverItComes(t *testing.T) {
	// Each of these lines would cost a hundred times its size as a node.
	// The cursor goes first, to spare the test from splitting them.
	dense := func(size int) string { return strings.Repeat("a=1,b\n", size/6+1) }
	end := position{Line: 1 << 30}
	appending := func(size int) object { return object{"range": textRange{end, end}, "text": dense(size)} }
	good := inService(`user = "a"`)
	for route, grow := range map[string]func(*editor){
		"opened": func(e *editor) { e.edit("big.hcl", "‸"+dense(hclfile.MaxSize)) },
		"opened past the limit of a message": func(e *editor) {
			e.edit("big.hcl", "‸"+dense(maxMessage))
			check.Mentions(t, e.response().Error.Message, "too large")
		},
		"replaced past the limit of a message": func(e *editor) {
			e.edit("big.hcl", good)
			e.edit("big.hcl", "‸"+dense(maxMessage))
			check.Mentions(t, e.response().Error.Message, "too large")
		},
		"grown by ranges": func(e *editor) {
			e.edit("big.hcl", good)
			e.change("big.hcl", appending(hclfile.MaxSize/2), appending(hclfile.MaxSize/2))
			e.change("big.hcl", appending(hclfile.MaxSize))
		},
	} {
		e := newEditor(t)
		at := e.edit("other.hcl", `service "other" { comm‸and = ["a"] }`)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		grow(e)
		check.Same(t, "the formatting of one "+route, string(e.request("formatting", "big.hcl", position{}).Result), "null")
		check.Mentions(t, ask[hover](e, "hover", "other.hcl", at).Contents.Value, "command")
		check.Same(t, "the number of diagnostics of one "+route, len(e.shown["big.hcl"]), 1)
		check.Mentions(t, e.shown["big.hcl"][0].Message, "16 MiB")
		runtime.ReadMemStats(&after)
		if objects := after.Mallocs - before.Mallocs; objects > 200_000 {
			t.Errorf("one %s took %d allocations, so it was read", route, objects)
		}
		e.edit("big.hcl", `service "big" { command = ["a"] }`)
		check.Same(t, "the number of diagnostics once it is short", len(e.diagnostics("big.hcl")), 0)
	}
}

func TestARangeCanShortenADocumentPastTheLimit(t *testing.T) {
	e := newEditor(t)
	e.edit("big.hcl", "service \"a\" {}\r\n"+strings.Repeat("# padding\r\n", hclfile.MaxSize/10))
	check.Mentions(t, e.diagnostics("big.hcl")[0].Message, "16 MiB")
	e.change("big.hcl", object{"range": textRange{position{Line: 1}, position{Line: hclfile.MaxSize / 10}}, "text": ""})
	check.Mentions(t, e.diagnostics("big.hcl")[0].Message, "command")
}
