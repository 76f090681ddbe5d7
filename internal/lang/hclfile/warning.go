package hclfile

import (
	"slices"

	"github.com/hashicorp/hcl/v2"
)

// Warnf is Addf for what is allowed, but can hardly be meant. It does not count as a problem.
func (r *Report) Warnf(at hcl.Range, format string, args ...any) *Problem {
	if r.warnings == nil {
		r.warnings = &Report{}
	}
	r.warnings.texts = r.texts
	return r.warnings.Addf(at, format, args...)
}

// Warnings returns those of Warnf, in the order of the text.
func (r *Report) Warnings() []*Problem {
	if r.warnings == nil {
		return nil
	}
	return slices.SortedStableFunc(slices.Values(r.warnings.problems.List), byPlace)
}
