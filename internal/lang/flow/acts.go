package flow

import (
	"cmp"
	"path/filepath"
	"strings"

	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

// subjectID is an ID, or with partial only how one begins that is not yet known.
type subjectID struct {
	text    string
	partial bool
}

func subjectOf(value cty.Value) subjectID {
	switch {
	case value.Type() != cty.String:
		return subjectID{partial: true}
	case !value.IsKnown():
		return subjectID{value.Range().StringPrefix(), true}
	case value.IsNull():
		return subjectID{}
	}
	return subjectID{text: value.AsString()}
}

// act is what a task, or anything in its child flow, does to an ID.
type act struct {
	id subjectID
	// A restart does both of these.
	stops, bringsUp bool
}

// actsOfTask takes the ID of a task that ensures or restarts, which is "" if it is not yet known.
func actsOfTask(step *stepNode, id string, scope hclfile.Scope) []act {
	if id != "" {
		return []act{{subjectID{text: id}, step.Restarts, true}}
	}
	key := cmp.Or(step.action.key("ensure"), step.action.key("restart"))
	if key == nil {
		return nil
	}
	value, _ := scope.Peek(key.Expr)
	return []act{{subjectOf(value), step.Restarts, true}}
}

// actsOfCommand understands a command that is one plain call of holdfast, which is the
// only way for a flow to stop an ID. Of any other command nothing can be said.
func actsOfCommand(step *stepNode, scope hclfile.Scope) []act {
	key := step.action.key("command")
	if key == nil || !strings.Contains(scope.Text(key.Expr.Range()), "holdfast") {
		return nil
	}
	value, _ := scope.Peek(key.Expr)
	var words []subjectID
	switch {
	case !value.IsKnown():
	case shapeOf(value) == aList:
		for _, word := range value.Elements() {
			words = append(words, subjectOf(word))
		}
	case shapeOf(value) == aString && !strings.ContainsAny(strings.TrimSpace(value.AsString()), ";&|\n"):
		for word := range strings.FieldsSeq(value.AsString()) {
			word = strings.Trim(word, `"'`)
			known, _, expands := strings.Cut(word, "$")
			words = append(words, subjectID{known, expands})
		}
	}
	if len(words) < 3 || filepath.Base(words[0].text) != "holdfast" {
		return nil
	}
	var acts []act
	for _, word := range words[2:] {
		if strings.HasPrefix(word.text, "-") {
			break
		}
		switch verb := words[1].text; verb {
		case "ensure", "start", "restart", "stop":
			acts = append(acts, act{word, verb == "restart" || verb == "stop", verb != "stop"})
		}
	}
	return acts
}

// actsOfChild gathers those of a child flow's steps, but for its handlers'.
func actsOfChild(steps []*stepNode) (acts []act) {
	seen := map[act]bool{}
	for _, step := range steps {
		for _, one := range step.acts {
			if !seen[one] && !step.formula.Handler && step.Waiver == "" {
				seen[one] = true
				acts = append(acts, one)
			}
		}
	}
	return acts
}
