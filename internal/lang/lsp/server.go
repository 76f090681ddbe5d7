// Package lsp is a language server for service and flow files.
//
// Diagnostics are those of package validate, keys come from package keys, and
// names and types from the flow compiler. Only the question of what lies under
// the cursor is answered here, by a loose reading that needs no valid syntax.
package lsp

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"runtime/debug"
	"slices"
	"sync/atomic"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

const (
	methodOpen   = "textDocument/didOpen"
	methodChange = "textDocument/didChange"
)

// server is used by one goroutine, which answers messages in their order.
type server struct {
	writer
	started, shutDown bool
	snippets          bool

	// open holds the editor's documents by their URIs.
	open map[string]*document
	// changed holds the places whose diagnostics are out of date.
	changed map[place]bool
	// shown holds what was last published for each file of a place.
	shown map[place]map[string][]finding
}

// Serve answers an editor until it says exit or closes in.
func Serve(in io.Reader, out io.Writer) error {
	s := &server{
		writer: writer{out: out},
		open:   map[string]*document{}, changed: map[place]bool{}, shown: map[place]map[string][]finding{},
	}
	// Reading ahead shows which edits are already out of date. It is bounded in bytes too.
	queue, done := make(chan message, 16), make(chan struct{})
	defer close(done)
	var readErr error
	var waiting atomic.Int64 // the bytes of the messages that have been read and not served
	served := make(chan struct{}, 1)
	go func() {
		defer close(queue)
		r := reader{in: bufio.NewReaderSize(in, 64<<10)}
		for {
			var m message
			if m, readErr = r.next(); readErr != nil {
				return
			}
			waiting.Add(int64(len(m.Params)))
			select {
			case queue <- m:
			case <-done:
				return
			}
			for waiting.Load() > hclfile.MaxSize {
				select {
				case <-served:
				case <-done:
					return
				}
			}
		}
	}()
	for first := range queue {
		batch := []message{first}
		for range len(queue) {
			batch = append(batch, <-queue)
		}
		if exit, err := s.serve(batch); exit || err != nil {
			return err
		}
		for _, m := range batch {
			waiting.Add(-int64(len(m.Params)))
		}
		select {
		case served <- struct{}{}:
		default:
		}
	}
	if errors.Is(readErr, io.EOF) || errors.Is(readErr, io.ErrUnexpectedEOF) {
		return nil
	}
	return fmt.Errorf("cannot read from the editor: %w", readErr)
}

func (s *server) serve(batch []message) (exit bool, _ error) {
	for i, m := range batch {
		if m.Method == "exit" && s.shutDown {
			return true, nil
		} else if m.Method == "exit" {
			return true, errors.New("the editor said exit before shutdown")
		}
		s.handle(m)
		if !slices.ContainsFunc(batch[i+1:], func(later message) bool { return later.Method == methodChange }) {
			s.log(guard(s.publishChanged))
		}
		if s.err != nil {
			return true, fmt.Errorf("cannot write to the editor: %w", s.err)
		}
	}
	return false, nil
}

func (s *server) handle(m message) {
	if m.afterLostEdit {
		for _, d := range s.open {
			d.stale = true
		}
	}
	if m.tooLarge != "" && s.started && !s.shutDown {
		d := newDocument(m.tooLarge, nil)
		d.loseText()
		s.edit(d, nil)
	}
	if m.Method == "" || m.refusal != nil {
		if m.refusal != nil {
			s.reply(m.ID, nil, m.refusal)
		}
		return
	}
	var (
		p      params
		result any
		failed *failure
	)
	crashed := guard(func() {
		if failed = s.admit(m, &p); failed != nil {
			return
		}
		if m.ID == nil {
			s.notice(m.Method, &p)
		} else {
			result, failed = s.answer(m.Method, &p)
		}
	})
	if m.ID == nil {
		s.log(cmp.Or(crashed, failed))
	} else {
		s.reply(m.ID, result, cmp.Or(crashed, failed))
	}
}

// admit checks that a message may come now, and reads its parameters.
func (s *server) admit(m message, p *params) *failure {
	switch starts := m.Method == "initialize"; {
	case !s.started && !starts:
		return failf(codeNotInitialized, "%.100s came before initialize", m.Method)
	case s.started && starts:
		return failf(codeInvalidRequest, "initialize came twice")
	case s.shutDown:
		return failf(codeInvalidRequest, "%.100s came after shutdown", m.Method)
	}
	// An empty Lua table, which Neovim sends, may arrive as a list.
	if len(m.Params) == 0 || string(m.Params) == "[]" {
		return nil
	}
	if err := json.Unmarshal(m.Params, p); err != nil && m.Method != "initialize" {
		if d := s.open[p.TextDocument.URI]; d != nil && m.Method == methodChange {
			d.stale = true
		}
		return failf(codeInvalidParams, "cannot read the params of %.100s: %v", m.Method, err)
	}
	return nil
}

// guard keeps one bug from taking every feature away.
func guard(work func()) (crashed *failure) {
	defer func() {
		if cause := recover(); cause != nil {
			crashed = failf(codeInternal, "holdfast has a bug: %v\n%s", cause, debug.Stack())
		}
	}()
	work()
	return nil
}

// log reports a failure that no request waits for.
func (s *server) log(failed *failure) {
	if failed != nil {
		s.notify("window/logMessage", map[string]any{"type": severityError, "message": failed.Message})
	}
}

func (s *server) notice(method string, p *params) {
	uri := p.TextDocument.URI
	switch d := s.open[uri]; {
	case method == methodOpen:
		s.edit(newDocument(uri, []byte(p.TextDocument.Text)), p.TextDocument.Version)
	case method == methodChange && d != nil:
		s.edit(d.changed(p.ContentChanges), p.TextDocument.Version)
	case method == methodChange && uri != "" && replacesAll(p.ContentChanges):
		// The message that opened it may have been one that could not be read.
		s.edit(newDocument(uri, nil).changed(p.ContentChanges), p.TextDocument.Version)
	case method == "textDocument/didClose" && d != nil:
		delete(s.open, uri)
		s.changed[d.place] = true
	case method == "textDocument/didSave", method == "workspace/didChangeWatchedFiles":
		for _, d := range s.open {
			s.changed[d.place] = true
		}
	}
}

func (s *server) edit(d *document, version *int) {
	// Text past the limit is kept only so that a change with a range can shorten it. One such text is enough.
	for _, other := range s.open {
		if d.tooLarge() && other.tooLarge() {
			other.loseText()
		}
	}
	d.version = version
	s.open[d.uri] = d
	s.changed[d.place] = true
}

func (s *server) answer(method string, p *params) (any, *failure) {
	var feature func(*document) any
	switch method {
	case "initialize":
		s.started, s.snippets = true, p.Capabilities.TextDocument.Completion.CompletionItem.SnippetSupport
		return json.RawMessage(initialized), nil
	case "shutdown":
		s.shutDown = true
		return nil, nil
	case "textDocument/completion":
		feature = func(d *document) any { return s.cursorAt(d, p.Position).complete(s.snippets) }
	case "textDocument/hover":
		feature = func(d *document) any { return s.cursorAt(d, p.Position).hover() }
	case "textDocument/definition":
		feature = func(d *document) any { return s.cursorAt(d, p.Position).definition() }
	case "textDocument/documentSymbol":
		feature = func(d *document) any { return d.outline(d.root) }
	case "textDocument/semanticTokens/full":
		feature = func(d *document) any { return d.highlight() }
	case "textDocument/formatting":
		feature = func(d *document) any { return d.format() }
	case "textDocument/codeAction":
		feature = func(d *document) any { return s.quickFixes(d, p.Range) }
	default:
		return nil, failf(codeUnknownMethod, "the method %.100q is not supported", method)
	}
	d := s.open[p.TextDocument.URI]
	if d == nil {
		return nil, failf(codeInvalidParams, "the document %.200q is not open", p.TextDocument.URI)
	}
	d.understand()
	switch {
	case d.tooLarge():
		return nil, nil // its diagnostic says why
	case d.stale:
		// An edit that was worked out from older text would destroy the user's.
		return nil, failf(codeFailed, "a change could not be read, so the server's text may be old: edit the file again")
	case d.foreign:
		return nil, nil
	default:
		return feature(d), nil
	}
}
