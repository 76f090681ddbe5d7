package flow

import (
	"strings"
	"testing"
)

func TestAHandlerThatCanNeverRunIsWarnedOf(t *testing.T) {
	const (
		task   = `task "t" {{ command = "true" }}`
		onBoth = `after "a" {{ condition = "failed" }} after "b" {{ condition = "failed" }}`
	)
	for name, test := range map[string]struct {
		a, b, handler string
		never         bool
	}{
		"two failures in a chain":   {"", `depends_on = [formula.a]`, onBoth, true},
		"with a formula between":    {"", `depends_on = [formula.between]`, onBoth, true},
		"two apart":                 {"", "", onBoth, false},
		"the second always follows": {"", `after "a" {{ condition = "always" }}`, onBoth, false},
		"a handler that fails too":  {"", `after "a" {{ condition = "failed" }}`, onBoth, false},
		"a failure and its sequel":  {"", `depends_on = [formula.a]`, `depends_on = [formula.b] ;; after "a" {{ condition = "failed" }}`, true},
		"a success and its sequel":  {"", `depends_on = [formula.a]`, `depends_on = [formula.a] ;; after "b" {{ condition = "failed" }}`, false},
		"a success and its handler": {"", `after "a" {{ condition = "failed" }}`, `depends_on = [formula.a] ;; after "b" {{ condition = "failed" }}`, true},
		"a failure and always":      {"", `depends_on = [formula.a]`, `after "a" {{ condition = "failed" }} after "b" {{ condition = "always" }}`, false},
		"both cancelled":            {"", `depends_on = [formula.a]`, strings.ReplaceAll(onBoth, `"failed"`, `"failed" ;; on_cancel = true`), false},
		"only the first cancelled":  {"", `depends_on = [formula.a]`, strings.Replace(onBoth, `"failed"`, `"failed" ;; on_cancel = true`, 1), true},
		"instances of both":         {`for_each = [1, 2]`, `for_each = [1, 2] ;; depends_on = [formula.a]`, onBoth, true},
		"instances in pairs":        {`for_each = [1, 2]`, `for_each = [1, 2] ;; depends_on = [formula.a[each.key]]`, onBoth, false},
		"pairs not yet known":       {`for_each = var.list`, `for_each = var.list ;; depends_on = [formula.a[each.key]]`, onBoth, false},
		"instances not yet known":   {"", `for_each = var.list ;; depends_on = [formula.a]`, onBoth, true},
		"a condition not yet known": {"", `after "a" {{ condition = var.text }}`, onBoth, false},
		"a use of the only step":    {"", `task "t" {{ command = ["echo", formula.a.task.t.stdout] }}`, onBoth, true},
		"a use of one of two":       {task + `task "u" {{ command = "true" }}`, `task "t" {{ command = ["echo", formula.a.task.t.stdout] }}`, onBoth, false},
		"a need of what has failed": {"", "", `after "a" {{ condition = "failed" }} task "t" {{ command = "true" ;; depends_on = [formula.a.task.t] }}`, true},
		"a use of what has failed":  {"", "", `after "a" {{ condition = "failed" }} task "t" {{ command = ["echo", formula.a.task.t.stdout] }}`, false},
	} {
		text := `variable "list" { type = list(string) } ;; variable "text" {} ;; `
		for _, formula := range [][2]string{{"a", test.a}, {"between", "depends_on = [formula.a]"}, {"b", test.b}, {"back", test.handler}} {
			if !strings.Contains(formula[1], `task "t"`) {
				formula[1] += " ;; " + task
			}
			text += `formula "` + formula[0] + `" {{ ` + formula[1] + ` }}`
		}
		graph, err := Outline(sourcesOf(unfold(text)), nil)
		if err != nil {
			t.Fatal(name, err)
		}
		warned := len(graph.Warnings) == 1 && strings.HasPrefix(graph.Warnings[0].Message, `the handler "back" can never run`)
		if warned != test.never || len(graph.Warnings) > 1 {
			t.Errorf("%s: got %d warnings; the handler can never run: %v", name, len(graph.Warnings), test.never)
		}
	}
}
