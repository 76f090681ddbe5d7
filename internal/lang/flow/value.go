package flow

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/ipc"
)

// Value is what a step gives to later ones, or one read of a wait's target.
// The zero Value is nothing.
type Value struct {
	attributes map[string]cty.Value
}

func (v Value) object() cty.Value { return cty.ObjectVal(v.attributes) }

func null() cty.Value { return cty.NullVal(cty.DynamicPseudoType) }

func commandSchema() *schema {
	return objectOf(fields{"stdout": {kind: aString}, "exit_code": {kind: aNumber}, "result": {kind: anything}})
}

// TaskValue is the value of a command. Its result is stdout, if that is JSON.
func TaskValue(stdout string, exitCode int) Value {
	return AsyncValue(stdout, exitCode, json.RawMessage(stdout))
}

// AsyncValue is the value of an async task: the dispatching command's output,
// and the callback's result, which may be empty.
func AsyncValue(stdout string, exitCode int, result json.RawMessage) Value {
	parsed, _ := parseJSON(result)
	return Value{map[string]cty.Value{
		"stdout":    cty.StringVal(strings.TrimRight(stdout, "\r\n")),
		"exit_code": cty.NumberIntVal(int64(exitCode)),
		"result":    fromJSON(parsed),
	}}
}

func ensureSchema() *schema {
	return objectOf(fields{"socket": {kind: aString}, "pid": {kind: aNumber}})
}

// EnsureValue is the value of a task that ensured an ID.
func EnsureValue(socket string, pid int) Value {
	return Value{map[string]cty.Value{"socket": cty.StringVal(socket), "pid": cty.NumberIntVal(int64(pid))}}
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
	return Value{map[string]cty.Value{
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
	}}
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
		out.WriteString(value.AsBigFloat().Text('f', -1))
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

// parseJSON returns one JSON value in encoding/json's generic form, or nil.
func parseJSON(data []byte) (any, error) {
	decoder := json.NewDecoder(bytes.NewReader(bytes.TrimPrefix(data, []byte("\ufeff"))))
	decoder.UseNumber()
	var parsed any
	if err := decoder.Decode(&parsed); errors.Is(err, io.EOF) {
		return nil, errors.New("it is empty")
	} else if err != nil {
		return nil, err
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return nil, errors.New("more follows the first value")
	}
	return parsed, nil
}

func fromJSON(parsed any) cty.Value {
	switch parsed := parsed.(type) {
	case string:
		return cty.StringVal(parsed)
	case bool:
		return cty.BoolVal(parsed)
	case json.Number:
		return numberFrom(parsed.String())
	case []any:
		items := make([]cty.Value, len(parsed))
		for i, item := range parsed {
			items[i] = fromJSON(item)
		}
		return cty.TupleVal(items)
	case map[string]any:
		attributes := make(map[string]cty.Value, len(parsed))
		for name, item := range parsed {
			attributes[name] = fromJSON(item)
		}
		return cty.ObjectVal(attributes)
	}
	return null()
}

// numberFrom keeps every digit of a JSON number. One beyond a float64's range
// stays a string, as writing out 1e999999999 would never end.
func numberFrom(text string) cty.Value {
	rounded, err := strconv.ParseFloat(text, 64)
	switch {
	case err != nil || len(text) > 100:
		return cty.StringVal(text)
	case rounded == 0:
		return cty.Zero
	}
	return cty.MustParseNumberVal(text)
}
