package eval

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/dev/check"
)

const many = 20_000

func parse(t testing.TB, source string) hclsyntax.Expression {
	t.Helper()
	expr, diagnostics := hclsyntax.ParseExpression([]byte(source), "", hcl.InitialPos)
	if diagnostics.HasErrors() {
		t.Fatal(diagnostics)
	}
	return expr
}

// hosts returns a context with a list of count names, and that as text and as an object.
func hosts(count int) *hcl.EvalContext {
	var list []cty.Value
	object := map[string]cty.Value{}
	for n := range count {
		name := fmt.Sprintf("host-%d.example.org", n)
		list, object[name] = append(list, cty.StringVal(name)), cty.NumberIntVal(int64(n))
	}
	encoded, _ := ToJSON(cty.TupleVal(list))
	return &hcl.EvalContext{Functions: Functions(), Variables: map[string]cty.Value{
		"list": cty.TupleVal(list), "object": cty.ObjectVal(object), "text": cty.StringVal(string(encoded)), "unknown": cty.DynamicVal,
	}}
}

func asJSON(t *testing.T, value cty.Value, diagnostics hcl.Diagnostics) string {
	t.Helper()
	if diagnostics.HasErrors() {
		return "error"
	} else if !value.IsWhollyKnown() {
		return "unknown"
	}
	encoded, err := ToJSON(value)
	check.NoError(t, err)
	return string(encoded)
}

func TestItAgreesWithHCL(t *testing.T) {
	sources := []string{
		`{ a = 1, "b" = 2, (list[0]) = 3, "x${1}" = 4, null = 5 }`, `{ a.b = 1 }`, `"%{for h in list}${h},%{endfor}"`, `"%{if true}a%{else}b%{endif}"`,
		`[{ a = [1] }, { a = [2] }][*].a[0]`, `{ for i, h in list : "k" => i... if h != "" }`, `[for h in list : h.x]`, `list["1"]`, `list[9]`,
		`-(1 + 2) * 3`, `"${7} ${-0.5} ${1e30}"`, `!true || false`, `join("-", [1, true], list)`, `join("-", [[1]])`, `join("-", [null])`, `join("-", [unknown])`, `concat([list, [1]]...)`,
		`max(1...)`, `nothing(1)`, `upper()`, `lookup(object, "x", 7)`, `lookup({ a = 1 }, "a", 7)`, `unknown ? list : []`, `null ? [] : []`,
	}
	sides := []string{`[]`, `[1]`, `["a", "b"]`, `[1, "b"]`, `[[1], []]`, `[{ a = 1 }, { a = "x" }]`, `{}`, `{ a = 1 }`, `{ a = "x" }`, `{ b = "x" }`, `null`, `1`, `list.x`}
	for _, yes := range sides {
		for _, no := range sides {
			sources = append(sources, "true ? "+yes+" : "+no, "false ? "+yes+" : "+no)
		}
	}
	ctx := hosts(2)
	for _, source := range sources {
		value, diagnostics := Value(parse(t, source), ctx, new(Budget))
		theirs, theirDiagnostics := parse(t, source).Value(ctx)
		if got, want := asJSON(t, value, diagnostics), asJSON(t, theirs, theirDiagnostics); got != want {
			t.Errorf("%s is %s; HCL gives %s", source, got, want)
		}
	}
}

func TestFunctions(t *testing.T) {
	for source, want := range map[string]string{
		`split(",", "a,b") == ["a", "b"]`:                      `true`,
		`[length(object), length("é"), length([])]`:            `[2,1,0]`,
		`distinct([1, "1", 1, [2], [2]])`:                      `[1,"1",[2]]`,
		`[range(3), range(3, 1), range(0, 1, 0.5), range(0)]`:  `[[0,1,2],[3,2],[0,0.5],[]]`,
		`range(0, 1, 0)`:                                       `error`,
		`[coalesce(null, "", 1), try(list.x, 7), can(list.x)]`: `["",7,false]`,
		`try(uper("a"), 7)`:                                    `error`,
		`can([uper("a")])`:                                     `error`,
		`try(unknown.x, 7)`:                                    `unknown`,
		`setunion(["b", "a"], ["a"])`:                          `["a","b"]`,
		`[setintersection([10, 9, 9, 1], [9, 10]), setsubtract([2, 1, 3], [3, 4])]`: `[[9,10],[1,2]]`,
		`chunklist([1, 2, 3], 2)`:                         `[[1,2],[3]]`,
		`formatlist("%s:%03d%%", ["a", "b"], 7)`:          `["a:007%","b:007%"]`,
		`regexreplace("a1b22", "([0-9]+)", "<$1>")`:       `"a<1>b<22>"`,
		`jsondecode("{\"id\": 12345678901234567890}").id`: `12345678901234567890`,
	} {
		value, diagnostics := Value(parse(t, source), hosts(2), new(Budget))
		check.Same(t, source, asJSON(t, value, diagnostics), want)
	}
}

func TestASearchIsPaidForBeforeItBegins(t *testing.T) {
	for source, fits := range map[string]bool{
		`regex("[^!]{1,1000}!", text)`:              false,
		`regexall("[^!]{1,1000}!", text)`:           false,
		`regexreplace(text, "[^!]{1,1000}!", "")`:   false,
		`regex("host-([0-9]+)[.]example", text)`:    true,
		`[for h in list : regex("^[a-z0-9-]+", h)]`: true,
	} {
		budget := new(Budget)
		_, _ = Value(parse(t, source), hosts(many), budget)
		check.Same(t, "whether the budget holds for "+source, budget.Err() == nil, fits)
	}
}

func TestEveryFunctionIsDocumented(t *testing.T) {
	page, err := os.ReadFile("../../../docs/flow-language.md")
	check.NoError(t, err)
	for name := range Functions() {
		if !bytes.Contains(page, []byte("`"+name+"`")) {
			t.Errorf("docs/flow-language.md lacks the function %s", name)
		}
	}
}

func TestWhatWouldBeHugeRunsOutOfBudget(t *testing.T) {
	ctx := hosts(many)
	for _, source := range []string{
		`[for h in list : "${h} ${text}"]`, `[for h in list : list]`, `jsonencode([for h in list : text])`, `"%{for h in list}${text}%{endfor}"`,
		`{ for h in list : text => h... }`, `[for h in list : 1 if text == h]`, `try([for h in list : upper(text)], 1)`,
		`join(text, list)`, `replace(text, "o", text)`, `regexreplace(text, "o", text)`, `indent(1000000000, "a\nb")`,
		`format("%999999999999s", "a")`, `format("%d", "1e600000000")`, `formatlist("%s%s", list, text)`,
		`"${tonumber("1e600000000")}x"`, `list[lower("1E600000000")]`, `ceil("1e600000000")`,
	} {
		budget := new(Budget)
		if _, _ = Value(parse(t, source), ctx, budget); !errors.Is(budget.Err(), ErrTooLarge) {
			t.Errorf("%s cost only %d", source, budget.Spent())
		}
	}
}

func linear() []string {
	return []string{
		`join(",", list)`, `true ? list : []`, `true ? [for h in list : { h = h }] : []`, `false ? {} : object`, `sort(list)`, `distinct(list)`, `compact(list)`,
		`zipmap(list, list)`, `chunklist(list, 7)`, `setsubtract(list, ["a"])`, `[for h in list : lookup(object, h, 0) + length(list)]`,
		`merge(object, object)`, `flatten([list, list])`, `formatlist("%s!", list)`, `jsondecode(text)`, `coalescelist([], list)`, `keys(object)`,
	}
}

func TestOrdinaryWorkOnALongListFits(t *testing.T) {
	ctx := hosts(many)
	for _, source := range linear() {
		budget := new(Budget)
		if value, diagnostics := Value(parse(t, source), ctx, budget); diagnostics.HasErrors() || !value.IsKnown() {
			t.Errorf("%s gave %v, %v", source, diagnostics, budget.Err())
		}
	}
}

func BenchmarkLists(b *testing.B) {
	for _, source := range linear() {
		for _, count := range []int{many / 10, many} {
			b.Run(fmt.Sprint(source, "/", count), func(b *testing.B) {
				expr, ctx := parse(b, source), hosts(count)
				for b.Loop() {
					_, _ = Value(expr, ctx, new(Budget))
				}
			})
		}
	}
}

func TestNothingWaitsForAnEvaluation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		turns, stuck, began := NewTurns(), make(chan struct{}), time.Now()
		defer close(stuck)
		heavy := func(budget *Budget) (int, error) {
			budget.Spend(2 * lightSize)
			<-stuck
			return 0, budget.Err()
		}
		ends := make(chan error)
		for range cap(turns) + 1 {
			go func() {
				_, err := Run(t.Context(), turns, heavy)
				ends <- err
			}()
		}
		synctest.Wait()
		_, err := Run(t.Context(), turns, func(budget *Budget) (bool, error) { return budget.Spend(100), nil })
		check.NoError(t, err)
		cancelled, cancel := context.WithCancel(t.Context())
		cancel()
		_, err = Run(cancelled, turns, heavy)
		check.Same(t, "the error of a cancelled one", err, context.Canceled)
		check.Same(t, "the time that those two took", time.Since(began), 0)

		for range cap(turns) + 1 {
			check.Mentions(t, fmt.Sprint(<-ends), "past its budget of 10s")
		}
		check.Same(t, "the end of the one that waited for a turn", time.Since(began), 2*MaxTime)
	})
}
