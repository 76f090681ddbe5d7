// Package eval evaluates HCL's expressions within a budget, so that no file
// and no task's output can take the memory or the time of the process.
package eval

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/base/duration"
)

// The budget of one evaluation.
const (
	// MaxSize bounds the sum of all that is read, made and passed on.
	MaxSize = 64 << 20
	// MaxTime bounds what is slow without being large.
	MaxTime = 10 * time.Second

	// itemSize is the cost of an item, beside its text, and of an operation.
	itemSize = 32
	// lightSize is what an evaluation may spend without taking a turn.
	lightSize = 1 << 20
)

// ErrTooLarge says that an evaluation went past its budget.
var ErrTooLarge = errors.New("the evaluation is past its budget")

// Budget is what evaluations may still spend. The zero value has MaxSize and no
// clock, so the same input always meets the same end.
type Budget struct {
	spent, granted int
	err            error
	// Run sets these. grown waits for a turn.
	ctx   context.Context
	grown func()
}

// Grant adds to the budget.
func (b *Budget) Grant(size int) { b.granted += size }

// Spent is the sum of the costs so far.
func (b *Budget) Spent() int { return b.spent }

// Err says why the budget has run out, if it has.
func (b *Budget) Err() error { return b.err }

// Spend reports whether the budget still holds after a cost.
func (b *Budget) Spend(size int) bool {
	if b.err != nil {
		return false
	}
	if size > b.left() {
		b.err = fmt.Errorf("%w of %d MiB of values", ErrTooLarge, MaxSize>>20)
		return false
	}
	if b.spent += size; b.spent > lightSize {
		return b.TakeTurn()
	}
	return b.holds()
}

// TakeTurn waits until the evaluation may be large, and reports whether the budget still holds.
func (b *Budget) TakeTurn() bool {
	if b.grown != nil {
		b.grown()
		b.grown = nil
	}
	return b.holds()
}

func (b *Budget) holds() bool {
	if b.err == nil && b.ctx != nil && b.ctx.Err() != nil {
		b.err = context.Cause(b.ctx)
	}
	return b.err == nil
}

func (b *Budget) left() int { return MaxSize + b.granted - b.spent }

// read pays for a walk over all of value. Making a list of one thing many times
// is cheap, so it is whatever looks inside that pays.
func (b *Budget) read(value cty.Value) bool { return b.err == nil && b.Spend(size(value, 0, b.left())) }

// Size is what it costs to read value. It stops counting past MaxSize.
func Size(value cty.Value) int { return size(value, 0, MaxSize) }

func size(value cty.Value, depth, limit int) int {
	// go-cty's walks copy the path to each item.
	total := itemSize + 4*depth
	switch kind := value.Type(); {
	case !value.IsKnown() || value.IsNull():
	case kind == cty.String:
		total += len(value.AsString())
	case kind == cty.Number:
		// Writing out a number far beyond a float64 could take hours.
		if exponent := value.AsBigFloat().MantExp(nil); max(exponent, -exponent) > 1100 {
			return limit + 1
		}
	case value.CanIterateElements():
		for key, item := range value.Elements() {
			if isObject(kind) {
				total += len(key.AsString())
			}
			if total += size(item, depth+1, limit-total); total > limit {
				break
			}
		}
	}
	return total
}

// Turns limits how many large evaluations run at once, and so their memory.
// A small one never waits.
type Turns chan struct{}

// NewTurns returns the turns for one process.
func NewTurns() Turns { return make(Turns, 2) }

// Run calls work with a budget that includes MaxTime, not counting any wait for
// a turn. It returns as soon as that has passed or ctx ends, whatever work is doing.
func Run[T any](ctx context.Context, turns Turns, work func(*Budget) (T, error)) (T, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	clock := time.AfterFunc(MaxTime, func() { cancel(fmt.Errorf("%w of %s", ErrTooLarge, duration.Format(MaxTime))) })
	defer clock.Stop()
	budget := &Budget{ctx: ctx, grown: func() {
		clock.Stop()
		select {
		case turns <- struct{}{}:
			context.AfterFunc(ctx, func() { <-turns })
			clock.Reset(MaxTime)
		case <-ctx.Done():
		}
	}}

	return Detach(ctx, func() (T, error) { return work(budget) })
}

// Detach does work that cannot be interrupted, and leaves it behind when ctx ends.
func Detach[T any](ctx context.Context, work func() (T, error)) (T, error) {
	var result T
	done := make(chan error, 1)
	go func() {
		var err error
		defer func() {
			// HCL and go-cty panic at what they take for impossible.
			if cause := recover(); cause != nil {
				err = fmt.Errorf("the evaluator failed: %v", cause)
			}
			done <- err
		}()
		result, err = work()
	}()
	select {
	case err := <-done:
		return result, err
	case <-ctx.Done():
		var none T
		return none, context.Cause(ctx)
	}
}
