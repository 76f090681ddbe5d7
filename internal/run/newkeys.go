package run

import (
	"bytes"
	"slices"

	"github.com/hashicorp/hcl/v2/hclsyntax"

	"github.com/holdfast/holdfast/internal/base/text"
	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

// newTaskKeys came after format 2 of the snapshot. A release of that format cannot
// compile a flow with one, and would fail its run as damaged unless the format warns it off.
func newTaskKeys() []string { return []string{"leftovers", "sensitive"} }

// hasNewKeys reports whether a task of the flow, or of a child flow, has one of those.
func hasNewKeys(sources flow.Sources) bool {
	if sources.Sensitive { // Its parent's key stands for one in each task.
		return true
	}
	for _, child := range sources.Children {
		if hasNewKeys(child) {
			return true
		}
	}
	// Parsing a large file takes seconds, so only one that has such a word is parsed again.
	suspects := slices.DeleteFunc(slices.Clone(sources.Files), func(file hclfile.Source) bool {
		content, err := text.UTF8(file.Content)
		return err == nil && !slices.ContainsFunc(newTaskKeys(), func(key string) bool { return bytes.Contains(content, []byte(key)) })
	})
	bodies, _, err := hclfile.Parse(suspects)
	return err != nil || slices.ContainsFunc(bodies, holdsNewKey)
}

func holdsNewKey(body *hclsyntax.Body) bool {
	return slices.ContainsFunc(body.Blocks, func(block *hclsyntax.Block) bool {
		has := func(key string) bool { return block.Body.Attributes[key] != nil }
		return block.Type == "task" && slices.ContainsFunc(newTaskKeys(), has) || holdsNewKey(block.Body)
	})
}
