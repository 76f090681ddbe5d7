package eval

import (
	"errors"
	"slices"
	"strings"

	"github.com/zclconf/go-cty/cty"
	"github.com/zclconf/go-cty/cty/function"
	"github.com/zclconf/go-cty/cty/function/stdlib"
)

// maxRange is as many numbers as a flow can have steps.
const maxRange = 100_000

// Functions returns what an expression may call. None reads a file, a clock or
// the environment, so a frozen flow always means the same.
func Functions() map[string]function.Function {
	anything := function.Parameter{Name: "value", Type: cty.DynamicPseudoType, AllowNull: true, AllowDynamicType: true}
	text := function.Parameter{Name: "text", Type: cty.String}
	number := function.Parameter{Name: "number", Type: cty.Number}
	list := function.Parameter{Name: "list", Type: cty.DynamicPseudoType}
	test := func(help string, holds func(text, part string) bool) function.Function {
		return define(help, cty.Bool, nil, func(args []cty.Value) (cty.Value, error) {
			return cty.BoolVal(holds(args[0].AsString(), args[1].AsString())), nil
		}, text, function.Parameter{Name: "part", Type: cty.String})
	}
	return map[string]function.Function{
		"chomp": stdlib.ChompFunc, "format": stdlib.FormatFunc, "formatlist": stdlib.FormatListFunc, "indent": stdlib.IndentFunc,
		"join": stdlib.JoinFunc, "lower": stdlib.LowerFunc, "regex": stdlib.RegexFunc, "regexall": stdlib.RegexAllFunc,
		"regexreplace": stdlib.RegexReplaceFunc, "replace": stdlib.ReplaceFunc, "split": stdlib.SplitFunc, "strlen": stdlib.StrlenFunc,
		"strrev": stdlib.ReverseFunc, "substr": stdlib.SubstrFunc, "title": stdlib.TitleFunc, "trim": stdlib.TrimFunc,
		"trimprefix": stdlib.TrimPrefixFunc, "trimspace": stdlib.TrimSpaceFunc, "trimsuffix": stdlib.TrimSuffixFunc, "upper": stdlib.UpperFunc,
		"startswith":  test("Says whether the text begins with the part.", strings.HasPrefix),
		"endswith":    test("Says whether the text ends with the part.", strings.HasSuffix),
		"strcontains": test("Says whether the part is anywhere in the text.", strings.Contains),

		"chunklist": stdlib.ChunklistFunc, "coalescelist": stdlib.CoalesceListFunc, "compact": stdlib.CompactFunc, "concat": stdlib.ConcatFunc,
		"contains": stdlib.ContainsFunc, "element": stdlib.ElementFunc, "flatten": stdlib.FlattenFunc, "keys": stdlib.KeysFunc,
		"lookup": stdlib.LookupFunc, "merge": stdlib.MergeFunc, "reverse": stdlib.ReverseListFunc, "slice": stdlib.SliceFunc,
		"sort": stdlib.SortFunc, "values": stdlib.ValuesFunc, "zipmap": stdlib.ZipmapFunc,
		"setintersection": define("Gives the items that every list has, sorted.", cty.DynamicPseudoType, &list, intersection, list),
		"setsubtract":     define("Gives the items of the first list that the second lacks, sorted.", cty.DynamicPseudoType, nil, difference, list, list),
		"setunion":        define("Gives the items that any list has, sorted.", cty.DynamicPseudoType, &list, union, list),
		"coalesce":        define("Gives the first value that is not null.", cty.DynamicPseudoType, &anything, coalesce),
		"distinct":        define("Gives the list without its repeats.", cty.DynamicPseudoType, nil, distinct, list),
		"length":          define("Counts the items of a list or an object, or the characters of a string.", cty.Number, nil, length, list),
		"range":           define("Counts up to a limit: range(limit), range(start, limit) or range(start, limit, step).", cty.DynamicPseudoType, &number, count, number),

		"abs": stdlib.AbsoluteFunc, "ceil": stdlib.CeilFunc, "floor": stdlib.FloorFunc, "max": stdlib.MaxFunc, "min": stdlib.MinFunc,
		"parseint": stdlib.ParseIntFunc,
		"tobool":   stdlib.MakeToFunc(cty.Bool), "tonumber": stdlib.MakeToFunc(cty.Number), "tostring": stdlib.MakeToFunc(cty.String),

		"csvdecode": stdlib.CSVDecodeFunc, "jsonencode": stdlib.JSONEncodeFunc,
		"jsondecode": define("Parses JSON.", cty.DynamicPseudoType, nil, func(args []cty.Value) (cty.Value, error) {
			return FromJSON([]byte(args[0].AsString()))
		}, text),

		// Value carries these two out itself, since they must see their arguments fail.
		"try": define("Gives the first of its arguments that can be evaluated.", cty.DynamicPseudoType, &anything, coalesce, anything),
		"can": define("Says whether its argument can be evaluated.", cty.Bool, nil, func([]cty.Value) (cty.Value, error) { return cty.True, nil }, anything),
	}
}

func define(help string, result cty.Type, rest *function.Parameter, do func([]cty.Value) (cty.Value, error), params ...function.Parameter) function.Function {
	return function.New(&function.Spec{
		Description: help, Params: params, VarParam: rest, Type: function.StaticReturnType(result),
		Impl: func(args []cty.Value, _ cty.Type) (cty.Value, error) { return do(args) },
	})
}

func coalesce(args []cty.Value) (cty.Value, error) {
	if i := slices.IndexFunc(args, isPresent); i >= 0 {
		return args[i], nil
	}
	return cty.NilVal, errors.New("every value is null")
}

func length(args []cty.Value) (cty.Value, error) {
	switch kind := args[0].Type(); {
	case kind == cty.String:
		return stdlib.Strlen(args[0])
	case isCollection(kind):
		return cty.NumberIntVal(int64(args[0].LengthInt())), nil
	}
	return cty.NilVal, function.NewArgErrorf(0, "a list, an object or a string is required")
}

// count is go-cty's range, which stops at 1,024 numbers.
func count(args []cty.Value) (cty.Value, error) {
	if len(args) == 1 {
		args = []cty.Value{cty.Zero, args[0]}
	}
	next, limit := args[0], args[1].AsBigFloat()
	direction := limit.Cmp(next.AsBigFloat())
	step := cty.NumberIntVal(int64(direction))
	if len(args) > 2 {
		if step = args[2]; len(args) > 3 || direction != 0 && step.AsBigFloat().Sign() != direction {
			return cty.NilVal, errors.New("it takes one step, which must lead from the start to the limit")
		}
	}
	var numbers []cty.Value
	for ; direction != 0 && limit.Cmp(next.AsBigFloat()) == direction; next = next.Add(step) {
		if numbers = append(numbers, next); len(numbers) > maxRange {
			return cty.NilVal, errors.New("it would give more than 100,000 numbers")
		}
	}
	return cty.TupleVal(numbers), nil
}
