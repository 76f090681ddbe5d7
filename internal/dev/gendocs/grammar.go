package main

import (
	"regexp"
	"slices"
	"strings"

	"github.com/holdfast/holdfast/internal/lang/keys"
)

const grammarPath = "editors/holdfast.tmbundle/Syntaxes/holdfast.tmLanguage"

// withKeywords fills in the groups of the TextMate grammar that follow a
// comment such as (?#blocks).
func withKeywords(grammar string) string {
	words := map[string][]string{}
	for _, block := range slices.Concat(keys.ServiceFile.All(), keys.FlowFile.All()) {
		words["blocks"] = append(words["blocks"], block.Name)
		for _, key := range block.Keys {
			switch key.Type {
			case keys.Predicate:
				words["predicates"] = append(words["predicates"], key.Name)
			case keys.Duration, keys.Size:
				words["measures"] = append(words["measures"], key.Name)
			}
		}
	}
	group := regexp.MustCompile(`\(\?#(\w+)\)\([\w|]*\)`)
	return group.ReplaceAllStringFunc(grammar, func(written string) string {
		name := group.FindStringSubmatch(written)[1]
		slices.Sort(words[name])
		return "(?#" + name + ")(" + strings.Join(slices.Compact(slices.Clone(words[name])), "|") + ")"
	})
}
