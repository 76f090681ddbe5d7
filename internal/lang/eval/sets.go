package eval

import (
	"cmp"
	"math/big"
	"slices"
	"strings"

	"github.com/zclconf/go-cty/cty"
	"github.com/zclconf/go-cty/cty/function"
)

// go-cty's sets sort themselves at each look, which takes seconds for 20,000
// items, and its distinct is quadratic.

// member is an item of some lists.
type member struct {
	value cty.Value
	// lists counts those that have it, and last is the index of the last of them.
	lists, last int
}

// sift returns the items of lists that keep accepts, once each.
func sift(lists []cty.Value, sorted bool, keep func(*member) bool) (cty.Value, error) {
	var members []*member
	seen := map[string]*member{}
	for i, list := range lists {
		if !isList(list.Type()) {
			return cty.NilVal, function.NewArgErrorf(i, "a list is required")
		} else if !list.IsWhollyKnown() {
			return cty.DynamicVal, nil
		}
		for _, item := range list.Elements() {
			key, err := ToJSON(item)
			if err != nil {
				return cty.NilVal, err
			}
			if known := seen[string(key)]; known == nil {
				seen[string(key)] = &member{item, 1, i}
				members = append(members, seen[string(key)])
			} else if known.last != i {
				known.lists, known.last = known.lists+1, i
			}
		}
	}
	kept := each(slices.DeleteFunc(members, func(m *member) bool { return !keep(m) }), func(m *member) cty.Value { return m.value })
	if sorted {
		slices.SortStableFunc(kept, func(a, b cty.Value) int {
			return cmp.Or(strings.Compare(textOf(a), textOf(b)), numberOf(a).Cmp(numberOf(b)))
		})
	}
	return cty.TupleVal(kept), nil
}

func numberOf(value cty.Value) *big.Float {
	if value.Type() != cty.Number || !isPresent(value) {
		return new(big.Float)
	}
	return value.AsBigFloat()
}

func distinct(lists []cty.Value) (cty.Value, error) {
	return sift(lists, false, func(*member) bool { return true })
}

func union(lists []cty.Value) (cty.Value, error) {
	return sift(lists, true, func(*member) bool { return true })
}

func intersection(lists []cty.Value) (cty.Value, error) {
	return sift(lists, true, func(m *member) bool { return m.lists == len(lists) })
}

func difference(lists []cty.Value) (cty.Value, error) {
	return sift(lists, true, func(m *member) bool { return m.last == 0 })
}
