package hclfile

import (
	"bytes"
	"fmt"
	"strings"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
)

// explainSlip rewords HCL's complaint about a line that has a common slip. It
// reports whether the complaints that follow are mere echoes of that.
func (r *Report) explainSlip(problem *Problem, at hcl.Range) (echoes bool) {
	const reach = 200
	text := r.texts[at.Filename]
	start := min(at.Start.Byte, len(text))
	before, rest := text[max(start-reach, 0):start], text[start:min(start+reach, len(text))]
	rest, _, _ = bytes.Cut(rest, []byte("\n"))
	before = before[bytes.LastIndexByte(before, '\n')+1:]

	line := string(before) + string(rest)
	if _, opener, ok := strings.Cut(line, "<<"); ok {
		marker := strings.TrimRight(opener, " \t")
		if name := strings.TrimPrefix(marker, "-"); marker != opener && hclsyntax.ValidIdentifier(name) {
			problem.Message = "there is a space after <<" + marker
			problem.Hint = "remove it: the line must end right after a heredoc's marker"
			return true
		}
	}
	digits := before[len(bytes.TrimRight(before, "0123456789.")):]
	unit := rest[:len(rest)-len(bytes.TrimLeft(rest, "0123456789.abcdefghijklmnopqrstuvwxyzBGKMT"))]
	if len(digits) > 0 && len(unit) > 0 && unit[0] > '9' {
		problem.Hint = fmt.Sprintf(`a number with a unit needs quotes: write "%s%s"`, digits, unit)
	}
	return false
}
