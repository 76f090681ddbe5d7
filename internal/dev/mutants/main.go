// Mutants tests the tests. It makes one small mistake at a time in the product,
// through an overlay that leaves the checkout alone, and fails if the tests pass.
// Run it at the root of the module; test/mutants/README.md describes its input.
package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"regexp"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

const areasDir = "test/mutants/testdata"

type options struct {
	only        string
	baseOverlay string
	timeout     time.Duration
	compileOnly bool
}

func main() {
	var o options
	flag.StringVar(&o.only, "only", "", "try only the mutants whose AREA/NAME matches this `regexp`")
	flag.StringVar(&o.baseOverlay, "overlay", "", "build everything with the overlay in this `file` too")
	flag.DurationVar(&o.timeout, "timeout", 0, "take a mutant's tests to hang after this long (default: 10s more than five times what they took unmutated)")
	flag.BoolVar(&o.compileOnly, "compile", false, "only check that each mutant applies and compiles")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), unix.SIGINT, unix.SIGTERM, unix.SIGHUP)
	err := run(ctx, o, os.Stdout)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "mutants:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, o options, out io.Writer) error {
	areas, err := chooseAreas(o.only)
	if err != nil {
		return err
	}
	base, err := readOverlay(o.baseOverlay)
	if err != nil {
		return err
	}
	r := runner{options: o, base: base, unmutated: map[string]time.Duration{}}
	count := map[fate]int{}
	for _, a := range areas {
		if err := r.checkUnmutated(ctx, a); err != nil {
			return err
		}
		for _, m := range a.mutants {
			began := time.Now()
			result, detail, err := r.try(ctx, a, m)
			if ctx.Err() != nil {
				return context.Cause(ctx)
			}
			if err != nil {
				result, detail = broken, err.Error()
			}
			count[result]++
			fmt.Fprintf(out, "%-8s %5.1fs  %-55s %s\n", result, time.Since(began).Seconds(), m.name, detail)
		}
	}
	if !o.compileOnly {
		fmt.Fprintf(out, "%d caught, %d of them by a hang\n", count[caught]+count[hung], count[hung])
	}
	if count[survived]+count[broken] > 0 {
		return fmt.Errorf("%d survived, and %d could not be tried: see test/mutants/README.md", count[survived], count[broken])
	}
	return nil
}

// chooseAreas returns the areas that have a mutant which matches, without their others.
func chooseAreas(only string) ([]area, error) {
	wanted, err := regexp.Compile(only)
	if err != nil {
		return nil, fmt.Errorf("cannot use -only: %w", err)
	}
	areas, err := readAreas(areasDir)
	if err != nil {
		return nil, err
	}
	for i := range areas {
		areas[i].mutants = slices.DeleteFunc(areas[i].mutants, func(m mutant) bool { return !wanted.MatchString(m.name) })
	}
	areas = slices.DeleteFunc(areas, func(a area) bool { return len(a.mutants) == 0 })
	if len(areas) == 0 {
		return nil, fmt.Errorf("no mutant's AREA/NAME matches %q: they are in %s", only, areasDir)
	}
	return areas, nil
}

// fate is what became of a mutant. Those in capitals fail the run.
type fate string

const (
	caught   fate = "caught"
	hung     fate = "hung"
	compiled fate = "compiles"
	survived fate = "SURVIVED"
	broken   fate = "ERROR"
)

type runner struct {
	options
	base overlay
	// unmutated has how long each test line took to pass, since areas may share one.
	unmutated map[string]time.Duration
}

// checkUnmutated comes first, because a test that fails anyway would catch every mutant.
func (r runner) checkUnmutated(ctx context.Context, a area) error {
	for _, test := range a.tests {
		if _, passed := r.unmutated[test]; passed || r.compileOnly {
			continue
		}
		result, err := goTest(ctx, r.base, nil, test, 10*time.Minute)
		if err != nil {
			return err
		}
		if result.culprit != "" {
			return fmt.Errorf("`go test %s` fails with no mutant, so mend %s first:\n%s", test, result.culprit, result.output)
		}
		r.unmutated[test] = result.took
	}
	return nil
}

func (r runner) try(ctx context.Context, a area, m mutant) (_ fate, detail string, _ error) {
	changed, err := m.apply()
	if err != nil {
		return "", "", err
	}
	// A test that builds a program of its own would report this as an ordinary failure.
	if err := goBuild(ctx, r.base, changed, filepath.Dir(changed.path)); err != nil {
		return "", "", err
	}
	if r.compileOnly {
		return compiled, "", nil
	}
	for _, test := range a.tests {
		result, err := goTest(ctx, r.base, changed, test, cmp.Or(r.timeout, 5*r.unmutated[test]+10*time.Second))
		switch {
		case err != nil:
			return "", "", err
		case result.timedOut:
			return hung, result.culprit, nil
		case result.culprit != "":
			return caught, result.culprit, nil
		}
	}
	return survived, m.harm, nil
}
