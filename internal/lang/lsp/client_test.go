package lsp

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net/textproto"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/holdfast/holdfast/internal/dev/check"
)

// editor drives a server through its streams. It counts positions by itself.
type editor struct {
	t   *testing.T
	dir string
	in  io.Writer
	// out holds the server's messages until they are wanted.
	out   chan incoming
	texts map[string]string
	shown map[string][]diagnostic
}

type incoming struct {
	ID     json.RawMessage
	Method string
	Params json.RawMessage
	Result json.RawMessage
	Error  *failure
}

type object = map[string]any

func newEditor(t *testing.T) *editor {
	serverIn, in := io.Pipe()
	out, serverOut := io.Pipe()
	e := &editor{t, filepath.Join(t.TempDir(), "a b@é"), in, make(chan incoming, 1000), map[string]string{}, map[string][]diagnostic{}}
	check.NoError(t, os.Mkdir(e.dir, 0o700))
	ended := make(chan error, 1)
	go func() { ended <- Serve(serverIn, serverOut); serverOut.Close() }()
	go func() {
		defer close(e.out)
		for r := textproto.NewReader(bufio.NewReader(out)); ; {
			header, err := r.ReadMIMEHeader()
			length, _ := strconv.Atoi(header.Get("Content-Length"))
			var m incoming
			if err != nil || json.NewDecoder(io.LimitReader(r.R, int64(length))).Decode(&m) != nil {
				return
			}
			e.out <- m
		}
	}()
	t.Cleanup(func() {
		in.Close()
		check.NoError(t, <-ended)
	})
	const capabilities = `{"capabilities": {"textDocument": {"completion": {"completionItem": {"snippetSupport": true}}}}}`
	check.Mentions(t, string(e.call("initialize", json.RawMessage(capabilities)).Result), "hoverProvider")
	return e
}

func frame(body string) string { return fmt.Sprintf("Content-Length: %d\r\n\r\n%s", len(body), body) }

func (e *editor) write(raw string) {
	_, err := io.WriteString(e.in, raw)
	check.NoError(e.t, err)
}

func (e *editor) send(m object) {
	body, err := json.Marshal(m)
	check.NoError(e.t, err)
	e.write(frame(string(body)))
}

// response takes in notifications up to the next response.
func (e *editor) response() incoming {
	e.t.Helper()
	for m := range e.out {
		switch m.Method {
		case "":
			return m
		case "textDocument/publishDiagnostics":
			p := parse[published](e.t, m.Params)
			path, _ := pathOf(p.URI)
			e.shown[filepath.Base(path)] = p.Diagnostics
		default:
			e.t.Fatalf("%s: %s\nin %q", m.Method, m.Params, e.texts)
		}
	}
	e.t.Fatal("the server has gone")
	return incoming{}
}

func (e *editor) call(method string, params any) incoming {
	e.t.Helper()
	e.send(object{"id": 1, "method": method, "params": params})
	return e.response()
}

func parse[T any](t *testing.T, text []byte) (value T) {
	t.Helper()
	check.NoError(t, json.Unmarshal(text, &value))
	return value
}

func (e *editor) uri(name string) string {
	return (&url.URL{Scheme: "file", Path: filepath.Join(e.dir, name)}).String()
}

func (e *editor) save(name, text string) {
	check.NoError(e.t, os.WriteFile(filepath.Join(e.dir, name), []byte(text), 0o600))
}

// edit opens or changes a document, and returns the position of the ‸ in its text.
func (e *editor) edit(name, text string) position {
	before, after, _ := strings.Cut(text, "‸")
	text = before + after
	if _, open := e.texts[name]; open {
		e.send(object{"method": methodChange, "params": object{"textDocument": object{"uri": e.uri(name)}, "contentChanges": []object{{"text": text}}}})
	} else {
		e.send(object{"method": "textDocument/didOpen", "params": object{"textDocument": object{"uri": e.uri(name), "text": text}}})
	}
	e.texts[name] = text
	lines := splitLines(before)
	return position{len(lines) - 1, len(utf16.Encode([]rune(lines[len(lines)-1])))}
}

func (e *editor) close(name string) {
	e.send(object{"method": "textDocument/didClose", "params": object{"textDocument": object{"uri": e.uri(name)}}})
	delete(e.texts, name)
}

func (e *editor) request(feature, name string, at position) incoming {
	e.t.Helper()
	return e.call("textDocument/"+feature, object{"textDocument": object{"uri": e.uri(name)}, "position": at, "range": textRange{at, at}})
}

func ask[T any](e *editor, feature, name string, at position) T {
	e.t.Helper()
	m := e.request(feature, name, at)
	if m.Error != nil {
		e.t.Fatalf("%s at %v: %s\nin %q", feature, at, m.Error.Message, e.texts[name])
	}
	return parse[T](e.t, m.Result)
}

// diagnostics returns those of a file, once the server has caught up.
func (e *editor) diagnostics(name string) []diagnostic {
	e.t.Helper()
	check.Same(e.t, "the code for an unknown method", e.call("nothing", nil).Error.Code, codeUnknownMethod)
	return e.shown[name]
}

var lineEnd = regexp.MustCompile("\r\n|\r|\n")

func splitLines(text string) []string { return lineEnd.Split(text, -1) }

// offsetIn ends the test if a position is not in the text.
func offsetIn(t *testing.T, text string, at position) int {
	t.Helper()
	lines := splitLines(text)
	if at.Line >= len(lines) || at.Character > len(utf16.Encode([]rune(lines[at.Line]))) {
		t.Fatalf("%v is not in %q", at, text)
	}
	start := 0
	if at.Line > 0 {
		start = lineEnd.FindAllStringIndex(text, -1)[at.Line-1][1]
	}
	return start + len(string(utf16.Decode(utf16.Encode([]rune(lines[at.Line]))[:at.Character])))
}

func slice(t *testing.T, text string, at textRange) string {
	t.Helper()
	return text[offsetIn(t, text, at.Start):offsetIn(t, text, at.End)]
}

func apply(t *testing.T, text string, edit textEdit) string {
	t.Helper()
	return text[:offsetIn(t, text, edit.Range.Start)] + edit.NewText + text[offsetIn(t, text, edit.Range.End):]
}

func labels(completions []completion) (list []string) {
	for _, c := range completions {
		list = append(list, c.Label)
	}
	slices.Sort(list)
	return list
}

// shared is a file beside the one that a test edits.
const shared = `variable "mode" {
  type        = enum("fast", "safe")
  description = "How *hard* to try"
}
variable "hosts" { default = ["a", "b"] }

probe "cert" {
  file = "cert.json"
  schema = {
    issuer = optional({ status = string, trusted = bool })
    status = enum("PENDING", "ISSUED")
    uses   = list(enum("web", "mail"))
  }
}

probe "odd name" {
  file   = "odd.json"
  schema = { n = number }
}

formula "storage" {
  task "db" { ensure = "postgres" }
}
`

// inFormula puts text into a formula that has a task and a wait.
func inFormula(text string) string {
	return `formula "edge" {
  task "dns" { command = ["true"] }
  wait "issued" {
    target = probe.cert
    until  = probe.cert.status == "ISSUED"
  }
  ` + text + "\n}\n"
}

func inWait(text string) string {
	return inFormula("wait \"w\" {\n    target = probe.cert\n    " + text + "\n  }")
}

func inTask(text string) string { return inFormula("task \"t\" {\n    " + text + "\n  }") }

func inService(text string) string {
	return "service \"db\" { command = [\"db\"] }\nservice \"app\" {\n  command = [\"app\"]\n  " + text + "\n}\n"
}

func inOverride(text string) string {
	return inService(`memory_max = "1GiB"`) + "service \"app@big\" {\n  " + text + "\n}\n"
}

func besideShared(t *testing.T) *editor {
	e := newEditor(t)
	e.save("shared.hcl", shared)
	return e
}
