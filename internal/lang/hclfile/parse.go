package hclfile

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"unicode/utf8"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"
	"github.com/zclconf/go-cty/cty/function"
)

// Parse returns the body of each source, and a Report for the checks that
// follow. It fails with *Problems if any source has bad syntax: checking half a
// file would only bury that mistake under its echoes.
func Parse(sources []Source) ([]*hclsyntax.Body, *Report, error) {
	report := new(Report)
	bodies := report.Parse(sources)
	return bodies, report, report.Err()
}

// Parse adds more files to a report. Their bodies are good only if Count has not risen.
func (r *Report) Parse(sources []Source) (bodies []*hclsyntax.Body) {
	for _, source := range sources {
		if text, ends := r.admit(source); ends != nil {
			bodies = append(bodies, r.parse(source.Name, text, ends))
		}
	}
	return bodies
}

// parse takes a large file a chunk at a time, which bounds the memory for its
// tokens, and stops at the first chunk with bad syntax.
func (r *Report) parse(name string, text []byte, ends []int) *hclsyntax.Body {
	whole, at := &hclsyntax.Body{Attributes: hclsyntax.Attributes{}}, hcl.InitialPos
	for _, end := range ends {
		chunk := text[at.Byte:end]
		file, diagnostics := hclsyntax.ParseConfig(chunk, name, at)
		if !r.addSyntax(diagnostics) {
			break
		}
		body := file.Body.(*hclsyntax.Body)
		r.tame(body)
		maps.Copy(whole.Attributes, body.Attributes)
		whole.Blocks = append(whole.Blocks, body.Blocks...)
		at.Byte, at.Line = end, at.Line+bytes.Count(chunk, []byte("\n"))
	}
	return whole
}

// ParseExpression is Parse for one expression.
func ParseExpression(source Source) (hclsyntax.Expression, *Report, error) {
	report := new(Report)
	text, ends := report.admit(source)
	if ends == nil {
		return nil, nil, report.Err()
	}
	expr, diagnostics := hclsyntax.ParseExpression(bytes.TrimRight(text, "\n"), source.Name, hcl.InitialPos)
	if report.addSyntax(diagnostics) {
		report.tame(expr)
	}
	return expr, report, report.Err()
}

// admit decodes source and keeps its text for snippets. It returns the ends of
// the text's chunks, or none if HCL must not see it.
func (r *Report) admit(source Source) (text []byte, ends []int) {
	text, err := decode(source.Content)
	if r.texts == nil {
		r.texts = map[string][]byte{}
	}
	r.texts[source.Name] = text
	ends = []int{len(text)}
	if err == nil {
		ends, err = split(text)
	}
	if err == nil {
		return text, ends
	}
	before := text[:ends[len(ends)-1]]
	at := hcl.Pos{
		Byte:   len(before),
		Line:   1 + bytes.Count(before, []byte("\n")),
		Column: 1 + utf8.RuneCount(before[bytes.LastIndexByte(before, '\n')+1:]),
	}
	r.Addf(hcl.Range{Filename: source.Name, Start: at, End: at}, "cannot read this: %v", err)
	return nil, nil
}

// addSyntax keeps the first diagnostic of each line, since the others follow
// from it, and says whether there were none.
func (r *Report) addSyntax(diagnostics hcl.Diagnostics) bool {
	slices.SortStableFunc(diagnostics, func(a, b *hcl.Diagnostic) int { return a.Subject.Start.Line - b.Subject.Start.Line })
	seen := map[int]bool{}
	for _, diagnostic := range diagnostics {
		if line := diagnostic.Subject.Start.Line; !seen[line] {
			seen[line] = true
			problem := r.addDiagnostic(diagnostic, *diagnostic.Subject)
			// The culprit may be invisible, as a no-break space is.
			culprit, _ := utf8.DecodeRuneInString(r.Text(*diagnostic.Subject))
			if diagnostic.Summary == "Invalid character" && (culprit < ' ' || culprit > '~') {
				problem.Message += fmt.Sprintf(" %U", culprit)
				problem.Hint = "remove it, or type a plain space or quote in its place"
			}
			if r.explainSlip(problem, *diagnostic.Subject) {
				break
			}
		}
	}
	return len(diagnostics) == 0
}

// tame keeps a short expression from costing the daemon hours or gigabytes.
func (r *Report) tame(root hclsyntax.Node) {
	_ = hclsyntax.Walk(root, &tamer{report: r})
}

type tamer struct {
	report *Report
	loops  int
}

func (t *tamer) Enter(node hclsyntax.Node) hcl.Diagnostics {
	switch node := node.(type) {
	case *hclsyntax.ForExpr:
		if t.loops++; t.loops == 2 {
			t.report.Addf(node.Range(), "a for expression cannot contain another").Hint = "let a task compute the value and print it"
		}
	case *hclsyntax.BinaryOpExpr:
		node.Op = bounded(node.Op)
	case *hclsyntax.UnaryOpExpr:
		node.Op = bounded(node.Op)
	}
	return nil
}

func (t *tamer) Exit(node hclsyntax.Node) hcl.Diagnostics {
	if _, loop := node.(*hclsyntax.ForExpr); loop {
		t.loops--
	}
	return nil
}

// bounded holds arithmetic to the range of a float64. HCL turns strings into
// numbers, so `8000 + instance` would else write out "1e999999999" in full.
func bounded(op *hclsyntax.Operation) *hclsyntax.Operation {
	if op.Type != cty.Number {
		return op
	}
	outOfRange := func(number cty.Value) bool {
		exact := number.AsBigFloat()
		rounded, _ := exact.Float64()
		return math.IsInf(rounded, 0) || rounded == 0 && exact.Sign() != 0
	}
	return &hclsyntax.Operation{Type: op.Type, Impl: function.New(&function.Spec{
		Params: op.Impl.Params(),
		Type:   function.StaticReturnType(cty.Number),
		Impl: func(operands []cty.Value, _ cty.Type) (cty.Value, error) {
			for _, operand := range operands {
				if outOfRange(operand) {
					return cty.NilVal, errors.New("a number is out of range")
				}
			}
			result, err := op.Impl.Call(operands)
			if err == nil && outOfRange(result) {
				err = errors.New("the result is out of range")
			}
			return result, err
		},
	})}
}
