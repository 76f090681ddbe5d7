package main

import (
	"errors"
	"fmt"
	"go/parser"
	"go/token"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/txtar"
	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
)

// If this fails after a refactoring, carry the mutant over: see test/mutants/README.md.
func TestEveryMutantStillApplies(t *testing.T) {
	t.Chdir("../../..")
	areas, err := readAreas(areasDir)
	check.NoError(t, err)
	for _, a := range areas {
		for _, m := range a.mutants {
			changed, err := m.apply()
			if err == nil {
				_, err = parser.ParseFile(token.NewFileSet(), changed.path, changed.content, 0)
			}
			if err != nil {
				t.Errorf("%s: %v", m.name, err)
			}
		}
	}
}

func TestABadAreaIsRefused(t *testing.T) {
	const whole = "mutant a\nharm h\nin d\n- x\n+\n"
	for content, want := range map[string]string{
		whole:                      "no test line",
		"test .\nharm h":           `line 2 begins with "harm"`,
		"test .\n" + whole + "-y":  `line 7 begins with "-y"`,
		"test .\nmutant a\n- x":    "area/a needs a line each",
		"test .\n" + whole + whole: "two mutants are called area/a",
	} {
		_, err := parseArea("area", content)
		check.Mentions(t, fmt.Sprint(err), want)
	}
}

// enterToy makes the module in testdata/toy.txtar the working directory. The tests
// that do so cannot be parallel, since the runner kills all children of its process.
func enterToy(t *testing.T) {
	archive, err := txtar.ParseFile("testdata/toy.txtar")
	check.NoError(t, err)
	dir := t.TempDir()
	check.NoError(t, txtar.Write(archive, dir))
	t.Chdir(dir)
	t.Setenv("TOY_DIR", dir)
}

// report runs the runner, and returns what it prints without the times, and its error.
func report(t *testing.T, o options) string {
	var out strings.Builder
	err := run(t.Context(), o, &out)
	return regexp.MustCompile(` +[0-9.]+s  (\S+) +`).ReplaceAllString(out.String(), " $1 ") + fmt.Sprint(err)
}

func TestEachFateIsToldApart(t *testing.T) {
	enterToy(t)
	check.Mentions(t, report(t, options{only: "^plain/", timeout: time.Minute}),
		"caught plain/subtracts TestSum\n",
		"SURVIVED plain/untested Nobody looks.\n",
		"ERROR plain/mistyped it does not compile",
		"ERROR plain/absent it does not apply", "is there 0 times",
		"ERROR plain/ambiguous it does not apply", "is there 2 times",
		"1 caught, 0 of them by a hang\n1 survived, and 3 could not be tried")
	check.Mentions(t, report(t, options{only: "^vacuous/"}), "no test ran")
	check.Mentions(t, report(t, options{only: "nothing"}), "no mutant's AREA/NAME matches")
}

func TestAHangIsShownAsSuch(t *testing.T) {
	enterToy(t)
	check.Mentions(t, report(t, options{only: "^stuck/", timeout: time.Second}), "hung stuck/sleeps ", "1 caught, 1 of them by a hang\n<nil>")
}

func TestBothOverlaysReachAProgramThatATestBuilds(t *testing.T) {
	enterToy(t)
	check.Mentions(t, report(t, options{only: "^built/"}), "fails with no mutant, so mend TestProgram first")
	check.Mentions(t, report(t, options{only: "^built/", baseOverlay: "base.json", timeout: time.Minute}), "caught built/subtracts TestProgram\n", "<nil>")
}

func TestWhatATestLeavesIsClearedAway(t *testing.T) {
	enterToy(t)
	check.Mentions(t, report(t, options{only: "^untidy/", timeout: time.Minute}), "caught untidy/subtracts TestUntidy\n")
	left, err := os.ReadFile("left")
	check.NoError(t, err)
	number, scratch, _ := strings.Cut(string(left), " ")
	pid, err := strconv.Atoi(number)
	check.NoError(t, err)
	check.Same(t, "the error of a look for its process", unix.Kill(pid, 0), error(unix.ESRCH))
	_, err = os.Stat(scratch)
	check.Same(t, "whether its temporary files are gone", errors.Is(err, os.ErrNotExist), true)
}
