package ports

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
)

const first = 10100

var errBlind = errors.New("cannot tell")

// machine has count ports from first, of which strangers have some.
type machine struct {
	count             int
	strangers         []int
	rangeErr, lookErr error
}

func (m machine) PortRange() (int, int, error) { return first, first + m.count - 1, m.rangeErr }

func (m machine) PortIsFree(port int) (bool, error) {
	return m.lookErr == nil && !slices.Contains(m.strangers, port), m.lookErr
}

func choose(t *testing.T, table *Table, id string, before int) int {
	t.Helper()
	port, err := table.Choose(id, before)
	check.NoError(t, err)
	return port
}

func TestAPortHasOneHolder(t *testing.T) {
	table := New(machine{}, "")
	check.Same(t, "the holder of a new port", table.Take("a", 80), "")
	check.Same(t, "the holder of its own port", table.Take("a", 80), "")
	table.Take("b", 81)
	check.Same(t, "the holder of another's port", table.Take("b", 80), "a")
	check.Same(t, "the holder of the port of one who was refused", table.Take("c", 81), "b")
	table.Take("a", 82)
	check.Same(t, "the holder of a port that was exchanged", table.Take("c", 80), "")
	table.Release("a")
	check.Same(t, "the holder of a released port", table.Take("d", 82), "")
	table.Release("a")
	check.Same(t, "the holder after a second release", table.Take("e", 82), "d")
}

func TestRacingIDsShareOutTheWholeRange(t *testing.T) {
	const count = 20
	table := New(machine{count: count}, "")
	chosen, errs := make([]int, count), make([]error, count)
	var racers sync.WaitGroup
	for i := range count {
		racers.Go(func() { chosen[i], errs[i] = table.Choose(fmt.Sprint("app@", i), first) })
	}
	racers.Wait()
	check.NoError(t, errors.Join(errs...))
	for i, port := range slices.Sorted(slices.Values(chosen)) {
		check.Same(t, "a port", port, first+i)
	}
	_, err := table.Choose("late", 0)
	check.Mentions(t, fmt.Sprint(err), "all from 10100 to 10119 are taken")
}

func TestAnIDGetsItsLastPortIfThatIsFree(t *testing.T) {
	for before := first; before < first+3; before++ {
		check.Same(t, "the port", choose(t, New(machine{count: 3}, ""), "a", before), before)
	}
	for _, before := range []int{0, first - 1, first, first + 2, first + 3} {
		table := New(machine{count: 3, strangers: []int{first, first + 2}}, "")
		check.Same(t, fmt.Sprint("the port after ", before), choose(t, table, "a", before), first+1)
		check.Same(t, "its holder", table.Take("b", first+1), "a")
	}
}

func TestANewIDSeldomTakesThePortOfADormantOne(t *testing.T) {
	table := New(machine{count: 1000}, "")
	dormant := choose(t, table, "app@alice", 0)
	table.Release("app@alice")
	check.Same(t, "whether it is taken", choose(t, table, "app@bob", 0) == dormant, false)
}

func TestALookThatFailsChoosesNoPort(t *testing.T) {
	for _, blind := range []machine{{count: 3, rangeErr: errBlind}, {count: 3, lookErr: errBlind}} {
		for _, before := range []int{0, first} {
			_, err := New(blind, "").Choose("a", before)
			check.Same(t, "the error", err, errBlind)
		}
	}
}

func TestOnlyAStrangerIsWorthAnotherPort(t *testing.T) {
	taken := machine{strangers: []int{first}}
	for name, test := range map[string]struct {
		machine machine
		start   FailedStart
		want    bool
	}{
		"it failed by itself":     {machine{}, FailedStart{Port: first}, false},
		"a stranger has the port": {taken, FailedStart{Port: first}, true},
		"a stranger had it":       {machine{}, FailedStart{Port: first, Mismatch: true}, true},
		"nobody can tell":         {machine{lookErr: errBlind}, FailedStart{Port: first}, false},
		"the third time":          {taken, FailedStart{Port: first, Retries: 2}, true},
		"the fourth time":         {taken, FailedStart{Port: first, Mismatch: true, Retries: 3}, false},
	} {
		check.Same(t, name, New(test.machine, "").WorthAnother(test.start), test.want)
	}
}

// A port is free until its child binds it, so neither daemon can see the other's choice.
func TestTwoDaemonsChooseApartForOneName(t *testing.T) {
	host := machine{count: 1000}
	if port := choose(t, New(host, "/home/ann"), "app", 0); port == choose(t, New(host, "/home/bob"), "app", 0) {
		t.Errorf("both chose %d", port)
	}
}
