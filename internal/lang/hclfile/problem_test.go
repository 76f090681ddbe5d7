package hclfile

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/hcl/v2"

	"github.com/holdfast/holdfast/internal/dev/check"
)

func TestSnippetsAreShortAndPrintable(t *testing.T) {
	err := parseText("\ta = [\"\x1b[2J" + strings.Repeat("é", 500) + "\", 'x', " + strings.Repeat("1, ", 500) + "]")
	lines := strings.Split(err.Error(), "\n")
	if len(err.Error()) > 600 || strings.Contains(err.Error(), "\x1b") {
		t.Fatalf("got %q", err)
	}
	if marked := []rune(lines[1])[strings.IndexByte(lines[2], '^')]; marked != '\'' {
		t.Errorf("the mark is under %q in\n%v", marked, err)
	}
}

func TestBriefLeavesOutTheSource(t *testing.T) {
	problems, _ := errors.AsType[*Problems](parseText("env = { KEY = \"secret\" ; }\n'"))
	if brief := problems.Brief(); !strings.HasPrefix(brief, "f.hcl:1:24: ") || strings.Contains(brief, "secret") || strings.Contains(brief, "\n") {
		t.Errorf("got %q", brief)
	}
}

func TestProblemsPastTheCapAreCounted(t *testing.T) {
	var report Report
	for n := range maxProblems + 5 {
		report.Addf(hcl.Range{}, "%d is wrong", n)
	}
	if !strings.HasSuffix(report.Err().Error(), "wrong\n\nand 5 more") {
		t.Errorf("got %d problems and no count of the rest", report.Count())
	}
}

func TestSuggest(t *testing.T) {
	choices := slices.Values([]string{"timeout", "cwd", "command"})
	for name, want := range map[string]string{
		"timout":  `did you mean "timeout"?`,
		"COMMAND": `did you mean "command"?`,
		"x":       "use one of: command, cwd, timeout",
	} {
		if got := new(Report).Suggest(name, choices); got != want {
			t.Errorf("%s: got %q, want %q", name, got, want)
		}
	}
}

func TestCommonSlipsGetAHint(t *testing.T) {
	err := parseText("a = <<-EOT \n  it's $x\n  EOT\n")
	check.Mentions(t, fmt.Sprint(err), "there is a space after <<-EOT")
	check.Same(t, "the number of hints", strings.Count(fmt.Sprint(err), "hint:"), 1)
	for _, text := range []string{"timeout = 75min\n", "task { timeout = 75min }\n", "x = { t = 75min }\n"} {
		check.Mentions(t, fmt.Sprint(parseText(text)), `needs quotes: write "75min"`)
	}
}
