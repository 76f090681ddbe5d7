package flow

import (
	"encoding/json"
	"strconv"
	"strings"
	"time"

	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/lang/eval"
	"github.com/holdfast/holdfast/ipc"
)

// Value is what a step gives to later ones, or one read of a wait's target.
// The zero Value is nothing.
type Value struct {
	attributes map[string]cty.Value
	size       int
	// garbled says why a command's stdout is no text, and notJSON why it has no result.
	garbled        string
	notJSON        error
	resultIsStdout bool
}

func valueOf(attributes map[string]cty.Value) Value {
	return Value{attributes: attributes, size: eval.Size(cty.ObjectVal(attributes))}
}

// Size is what the value costs an evaluation that uses it.
func (v Value) Size() int { return v.size }

func (v Value) object() cty.Value { return cty.ObjectVal(v.attributes) }

func null() cty.Value { return cty.NullVal(cty.DynamicPseudoType) }

func commandSchema() *schema {
	return objectOf(fields{"stdout": {kind: aString}, "exit_code": {kind: aNumber}, "result": {kind: anything}})
}

func dispatchSchema() *schema {
	return objectOf(fields{"job_id": {kind: aString}, "result": {kind: anything}})
}

// Gave is what is recorded of a task that has ended, well or not.
type Gave struct {
	// Stdout and ExitCode are nil if they are not known.
	Stdout   *string
	ExitCode *int
	// Garbled says why Stdout is not what the command printed.
	Garbled string
	// Result is that of a callback, or a child flow's outputs.
	Result json.RawMessage
	JobID  string
}

// Value returns the value of a task that does not ensure.
func (s *Step) Value(gave Gave) Value {
	stdout, code, job, result := null(), null(), null(), gave.Result
	if gave.Stdout != nil {
		stdout = cty.StringVal(strings.TrimRight(*gave.Stdout, "\r\n"))
	}
	if gave.ExitCode != nil {
		code = cty.NumberIntVal(int64(*gave.ExitCode))
	}
	if gave.JobID != "" {
		job = cty.StringVal(gave.JobID)
	}
	resultIsStdout := s.RunsCommand() && !s.Async && gave.Stdout != nil
	if resultIsStdout {
		result = json.RawMessage(*gave.Stdout)
	}
	parsed, err := eval.FromJSON(result)
	if gave.Garbled != "" {
		// Whatever uses these is unknown too, and Launch then says why.
		if stdout = cty.DynamicVal; resultIsStdout {
			parsed = cty.DynamicVal
		}
	}
	attributes := map[string]cty.Value{"result": parsed}
	if s.Dispatches {
		attributes["job_id"] = job
	} else if s.RunsCommand() {
		attributes["stdout"], attributes["exit_code"] = stdout, code
	}
	value := valueOf(attributes)
	value.garbled, value.notJSON, value.resultIsStdout = gave.Garbled, err, resultIsStdout
	return value
}

func ensureSchema() *schema {
	return objectOf(fields{"socket": {kind: aString}, "pid": {kind: aNumber}})
}

// EnsureValue is the value of a task that ensured an ID.
func EnsureValue(socket string, pid int) Value {
	return valueOf(map[string]cty.Value{"socket": cty.StringVal(socket), "pid": cty.NumberIntVal(int64(pid))})
}

func serviceSchema() *schema {
	state := &schema{kind: aString}
	for _, name := range []ipc.State{
		ipc.StateDormant, ipc.StateStarting, ipc.StateReady, ipc.StateRunning,
		ipc.StateUnreachable, ipc.StateStopping, ipc.StateBackoff, ipc.StateRetained,
	} {
		state.enum = append(state.enum, string(name))
	}
	text, number, flag := &schema{kind: aString}, &schema{kind: aNumber}, &schema{kind: aBool}
	return objectOf(fields{
		"id": text, "state": state, "pid": number, "socket": text, "lock_path": text,
		"lock_held": flag, "since": text, "generation": number, "detail": text,
		"last_exit": objectOf(fields{"exit_code": number.orNull(), "signal": text.orNull()}).orNull(),
		"retained":  objectOf(fields{"reason": text, "error": text, "since": text, "alive": flag}).orNull(),
	})
}

// ServiceValue is one read of the target service["ID"].
func ServiceValue(entry ipc.Entry) Value {
	lastExit, retained := null(), null()
	if exit := entry.LastExit; exit != nil {
		code, signal := null(), null()
		if exit.Code != nil {
			code = cty.NumberIntVal(int64(*exit.Code))
		}
		if exit.Signal != nil {
			signal = cty.StringVal(*exit.Signal)
		}
		lastExit = cty.ObjectVal(map[string]cty.Value{"exit_code": code, "signal": signal})
	}
	if r := entry.Retained; r != nil {
		retained = cty.ObjectVal(map[string]cty.Value{
			"reason": cty.StringVal(r.Reason), "error": cty.StringVal(r.Error),
			"since": cty.StringVal(r.Since.Format(time.RFC3339)), "alive": cty.BoolVal(r.Alive),
		})
	}
	return valueOf(map[string]cty.Value{
		"id":         cty.StringVal(entry.ID),
		"state":      cty.StringVal(string(entry.State)),
		"pid":        cty.NumberIntVal(int64(entry.PID)),
		"socket":     cty.StringVal(entry.Socket),
		"lock_path":  cty.StringVal(entry.LockPath),
		"lock_held":  cty.BoolVal(entry.LockHeld),
		"since":      cty.StringVal(entry.Since.Format(time.RFC3339)),
		"generation": cty.NumberUIntVal(entry.Generation),
		"detail":     cty.StringVal(entry.Detail),
		"last_exit":  lastExit,
		"retained":   retained,
	})
}

// String renders the value for a message, as one short and printable line.
func (v Value) String() string { return render(v.object()) }

// render writes a value as JSON, cutting long strings and then the whole.
func render(value cty.Value) string {
	var out strings.Builder
	writeValue(&out, value)
	return shell.Printable(shorten(out.String(), maxRendered))
}

const maxRendered = 500

func writeValue(out *strings.Builder, value cty.Value) {
	switch kind := value.Type(); {
	case value.IsNull():
		out.WriteString("null")
	case kind == cty.String:
		out.WriteString(strconv.Quote(shorten(value.AsString(), 100)))
	case kind == cty.Number:
		out.WriteString(eval.Digits(value))
	case kind == cty.Bool:
		out.WriteString(strconv.FormatBool(value.True()))
	default:
		brackets, separator := "[]", ""
		if kind.IsObjectType() {
			brackets = "{}"
		}
		out.WriteByte(brackets[0])
		for key, item := range value.Elements() {
			if out.Len() > maxRendered {
				return
			}
			out.WriteString(separator)
			if separator = ", "; kind.IsObjectType() {
				writeValue(out, key)
				out.WriteString(": ")
			}
			writeValue(out, item)
		}
		out.WriteByte(brackets[1])
	}
}

func shorten(text string, limit int) string {
	if len(text) <= limit {
		return text
	}
	return strings.ToValidUTF8(text[:limit], "") + "..."
}
