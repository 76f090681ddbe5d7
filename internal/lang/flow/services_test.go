package flow

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/lang/eval"
)

// unfold lets a block stand on one line, with ";;" between its keys. WAIT(NAME, ID, KEYS) is a wait on a service.
func unfold(text string) string {
	for {
		before, rest, found := strings.Cut(text, "WAIT(")
		if !found {
			return strings.NewReplacer(";;", "\n", "{{", "{\n", "}}", "\n}\n").Replace(text)
		}
		inside, after, _ := strings.Cut(rest, ")")
		parts := append(strings.SplitN(inside, ", ", 3), "")
		text = before + fmt.Sprintf("wait %q {{ target = service[%s] ;; until = service[%[2]s].pid > 0 ;; %s }}", parts[0], parts[1], parts[2]) + after
	}
}

// needsOf lists what each wait needs, with a ? after what need only have ended.
func needsOf(graph *Graph) string {
	var lines []string
	for _, step := range graph.Steps {
		line := step.Name + " <"
		for _, need := range step.Needs {
			line += " " + graph.Steps[need].Name
			if slices.Contains(step.Tolerates, need) {
				line += "?"
			}
		}
		if step.Kind == KindWait {
			lines = append(lines, line)
		}
	}
	slices.Sort(lines)
	return strings.Join(lines, "; ")
}

func TestAWaitFollowsWhatActsOnItsService(t *testing.T) {
	for name, test := range map[string]struct{ flow, want string }{
		"a restart and an ensure": {`formula "f" {{ WAIT(w, "s") task "r" {{ restart = "s" }} task "e" {{ ensure = "s" }} task "o" {{ restart = "other" }} }}`,
			"f::w < f::r f::e"},
		"another formula":  {`formula "f" {{ WAIT(w, "s") }} formula "g" {{ task "e" {{ ensure = "s" }} }}`, "f::w < g::e"},
		"a task after it":  {`formula "f" {{ WAIT(w, "s") task "r" {{ restart = "s" ;; depends_on = [wait.w] }} }}`, "f::w <"},
		"a later formula":  {`formula "f" {{ WAIT(w, "s") }} formula "g" {{ depends_on = [formula.f] ;; task "r" {{ restart = "s" }} }}`, "f::w <"},
		"an earlier one":   {`formula "f" {{ depends_on = [formula.g] ;; WAIT(w, "s") }} formula "g" {{ task "r" {{ restart = "s" }} }}`, "f::w <"},
		"a task never run": {`formula "f" {{ WAIT(w, "s") task "r" {{ restart = "s" ;; when = false }} }}`, "f::w <"},
		"a wait on a wait": {`formula "f" {{ WAIT(a, "s") wait "b" {{ target = wait.a ;; until = wait.a.pid > 1 }} task "r" {{ restart = "s" ;; depends_on = [wait.a] }} }}`,
			"f::a <; f::b < f::a f::r"},
		"a roll-back": {`formula "f" {{ task "t" {{ command = "true" }} }} formula "v" {{ depends_on = [formula.f] ;; WAIT(w, "s") }}
			formula "back" {{ after "f" {{ condition = "failed" }} task "r" {{ restart = "s" }} WAIT(w, "s") }}`, "back::w < back::r; v::w <"},
		"in a handler": {`formula "f" {{ task "t" {{ command = "true" }} }} formula "g" {{ task "r" {{ restart = "s" }} }}
			formula "h" {{ after "f" {{ condition = "always" }} WAIT(w, "s") }}`, "h::w < g::r?"},
		"instances": {`formula "f" {{ for_each = ["a", "b"] ;; WAIT(w, "t@${each.key}") task "r" {{ restart = "t@${each.key}" }} }}`,
			"f[a]::w < f[a]::r; f[b]::w < f[b]::r"},
		"instances that ensure one service": {`formula "f" {{ for_each = ["a", "b"] ;; WAIT(w, "s") task "e" {{ ensure = "s" }} }}`,
			"f[a]::w < f[a]::e; f[b]::w < f[b]::e"},
		"instances that restart one": {`formula "f" {{ for_each = ["a", "b"] ;; task "r" {{ restart = "s" }} WAIT(w, "s") }}`,
			"f[a]::w < f[a]::r f[b]::r?; f[b]::w < f[a]::r? f[b]::r"},
		"instances in order": {`formula "f" {{ for_each = ["a", "b"] ;; in_order = true ;; WAIT(w, "s") task "r" {{ restart = "s" }} }}`,
			"f[a]::w < f[a]::r; f[b]::w < f[b]::r"},
		"computed IDs": {`variable "v" { default = "web@blue" }
			formula "f" {{ WAIT(w, var.v) task "p" {{ command = "true" }} task "any" {{ restart = task.p.stdout }}
			task "web" {{ restart = "web@${task.p.stdout}" }} task "db" {{ restart = "db@${task.p.stdout}" }} }}`, "f::w < f::any f::web"},
		"a cycle of two waits": {`formula "f" {{ WAIT(s, "s") task "t2" {{ restart = "t" ;; depends_on = [wait.s] }}
			WAIT(t, "t") task "s2" {{ restart = "s" ;; depends_on = [wait.t] }} }}`, "f::s <; f::t < f::t2"},
		"calls of holdfast": {`formula "f" {{ WAIT(w, "s") task "stop" {{ command = ["holdfast", "stop", "t", "s"] }}
			task "adhoc" {{ command = "/bin/holdfast ensure 's' -- sleep 9" }} task "any" {{ command = "holdfast restart \"$ID\"" }}
			task "other" {{ command = "holdfast ensure t -- s" }} task "look" {{ command = "holdfast status s" }}
			task "client" {{ command = "holdfast ensure s && ./load-test" }} }}`, "f::w < f::stop f::adhoc f::any"},
		"an ensure after a stop": {`formula "f" {{ task "stop" {{ command = "holdfast stop s" }} WAIT(w, "s") }} formula "g" {{ task "e" {{ ensure = "s" }} }}`,
			"f::w < f::stop g::e"},
		"a child flow": {`formula "f" {{ WAIT(s, "s") WAIT(t, "t") task "c" {{ flow = "child" ;; vars = { id = "s" } }} }}`, "f::s < f::c; f::t <"},
	} {
		sources := sourcesOf(unfold(test.flow))
		sources.Children = map[string]Sources{"/flows/child": sourcesOf(unfold(`variable "id" {} ;; formula "c" {{ task "r" {{ restart = var.id }} }}`))}
		graph, err := Compile(sources, nil)
		if err != nil {
			t.Fatal(name, err)
		}
		expect(t, name, needsOf(graph), test.want)
		for i, step := range graph.Steps {
			own := slices.ContainsFunc(step.Needs, func(need int) bool { return graph.Steps[need].Formula == step.Formula })
			if step.First == own || len(step.Needs) > 0 && slices.Max(step.Needs) >= i {
				t.Errorf("%s: %s is out of order", name, step.Name)
			}
		}
	}
}

func TestValuesSurviveAnImpliedOrder(t *testing.T) {
	graph := mustCompile(t, unfold(`formula "f" {{ WAIT(w, "s") task "a" {{ command = "true" }} task "b" {{ command = ["echo", task.a.stdout] }} task "r" {{ restart = "s" }} }}`), nil)
	launch, err := stepNamed(t, graph, "f::b").Launch(new(eval.Budget), func(i int) Value { return graph.Steps[i].Value(Gave{Stdout: &graph.Steps[i].Name}) })
	expect(t, "the error", err, nil)
	expect(t, "the command", launch.Command, []string{"echo", "f::a"})
}

func TestManyWaitsThatCloseCyclesStillCompile(t *testing.T) {
	graph := mustCompile(t, unfold(`formula "f" {{ for_each = range(200) ;; WAIT(w, "s") task "r" {{ restart = "s" ;; depends_on = [wait.w] }} }}`), nil)
	expect(t, "the number of steps", len(graph.Steps), 400)
}

func TestEveryBatchOfWaitsFollowsItsOwnTasks(t *testing.T) {
	const instances = 3*reachWidth + 1
	for _, task := range []string{`WAIT(w, "s") task "t" {{ ensure = "s" }}`, `WAIT(w, "s@${each.key}") task "t" {{ restart = "s@${each.key}" }}`} {
		graph := mustCompile(t, unfold(fmt.Sprintf(`formula "f" {{ for_each = range(%d) ;; %s }}`, instances, task)), nil)
		var want []string
		for i := range instances {
			want = append(want, fmt.Sprintf("f[%d]::w < f[%[1]d]::t", i))
		}
		slices.Sort(want)
		expect(t, task, needsOf(graph), strings.Join(want, "; "))
	}
}

func BenchmarkWaitsOnOneService(b *testing.B) {
	keys := make([]string, 30_000)
	for i := range keys {
		keys[i] = fmt.Sprint(i)
	}
	text := unfold(`formula "f" {{ for_each = [` + strings.Join(keys, ",") + `] ;; in_order = true ;; WAIT(w, "s") task "r" {{ restart = "s" }} }}`)
	for b.Loop() {
		mustCompile(b, text, nil)
	}
}
