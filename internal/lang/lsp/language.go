package lsp

import (
	"path/filepath"
	"slices"
	"strings"

	"github.com/agext/levenshtein"

	"github.com/holdfast/holdfast/internal/lang/keys"
)

// Terraform, Nomad, Packer, Consul and others write HCL too, and an editor
// sends it all. Whose a file is shows in its name and its top-level blocks.

func (d *document) classify() (language *keys.Block, foreign bool) {
	if hasForeignName(d.source.Name) {
		return nil, true
	}
	for _, n := range d.root.children {
		if n.kind == nodeBegun || n.kind == nodeBlock && isCommon(n.name) {
			continue
		}
		switch found := languageOf(n); {
		case found == nil:
			foreign = true
		case n.block != nil && n.block.Label != "":
			// A named block of ours settles it, and the others are then mistakes.
			return found, false
		case language == nil:
			language = found
		}
	}
	if foreign {
		return nil, true
	}
	return language, false
}

func hasForeignName(path string) bool {
	name := strings.TrimSuffix(strings.ToLower(filepath.Base(path)), ".hcl")
	return slices.Contains([]string{".tf", ".tfvars", ".tftest", ".tofu", ".nomad", ".pkr", ".pkrvars"}, filepath.Ext(name)) ||
		name == "terragrunt" || name == "docker-bake"
}

// isCommon names the blocks that other programs have too, and that so prove
// nothing, even when they are misspelt.
func isCommon(name string) bool {
	return isNear(name, "variable") || isNear(name, "locals") || isNear(name, "output")
}

// languageOf returns the language that a top-level node seems to be meant for.
func languageOf(n *node) *keys.Block {
	if n.kind != nodeBlock {
		return nil
	}
	for _, language := range []*keys.Block{keys.ServiceFile, keys.FlowFile} {
		// Consul has a service with no name, and its policies one with only these keys.
		if kind := language.Block(n.name); kind != nil && (kind.Label != "") == (len(n.labels) == 1) &&
			n.child("policy") == nil && n.child("intentions") == nil {
			return language
		}
		// It may be misspelt, lack its name, or have strayed out of its parent.
		for _, kind := range language.All() {
			if !isCommon(kind.Name) && isNear(n.name, kind.Name) && fits(n, kind) {
				return language
			}
		}
	}
	return nil
}

func isNear(a, b string) bool {
	return a == b || len(a) <= len(b)+2 && levenshtein.Distance(strings.ToLower(a), b, nil) <= min(2, len(b)/3)
}

// fits says that most of what a block holds belongs in one of this kind.
func fits(n *node, kind *keys.Block) bool {
	balance := 0
	for _, child := range n.children {
		if kind.Key(child.name) != nil || kind.Block(child.name) != nil {
			balance++
		} else if child.kind != nodeBegun {
			balance--
		}
	}
	return balance > 0
}
