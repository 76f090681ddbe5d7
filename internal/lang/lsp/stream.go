package lsp

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

// JSON-RPC is spoken here directly. The libraries for it hang up on a message
// that they cannot read, where this server must answer with an error and go on.

// maxMessage leaves room for the largest file and its escapes.
const maxMessage = 2 * hclfile.MaxSize

// The codes of errors.
const (
	codeParse          = -32700
	codeInvalidRequest = -32600
	codeUnknownMethod  = -32601
	codeInvalidParams  = -32602
	codeInternal       = -32603
	codeNotInitialized = -32002
	codeFailed         = -32803
)

type failure struct {
	Code    int    `json:"code"`
	Message string `json:"message"`
}

func failf(code int, format string, args ...any) *failure {
	return &failure{code, fmt.Sprintf(format, args...)}
}

// message is a request, or without an ID a notification.
type message struct {
	ID     json.RawMessage
	Method string
	Params json.RawMessage
	// Result and Error mark a response, which needs no answer.
	Result, Error json.RawMessage

	// refusal is the answer to something that was not a message.
	refusal *failure
	// afterLostEdit says that a change to some document could not be read.
	afterLostEdit bool
	// tooLarge is the URI of a document whose text came in a message past the limit.
	tooLarge string
}

// reader finds the messages in a stream. After a fault it looks for the next
// header rather than trust a length. A body cannot pass for one, since JSON has
// no line end inside a string.
type reader struct {
	in       *bufio.Reader
	lostEdit bool
	// unread is the length that the header of a message past the limit gave, until that is skimmed.
	unread int
}

func (r *reader) next() (message, error) {
	if uri := r.skim(); uri != "" {
		return message{tooLarge: uri}, nil
	}
	length, refusal, err := r.header()
	if err != nil || refusal != nil {
		return message{refusal: refusal}, err
	}
	body := make([]byte, length)
	if _, err := io.ReadFull(r.in, body); err != nil {
		return message{}, err
	}
	m := decode(body)
	if m.refusal != nil {
		r.skip(body)
	}
	m.afterLostEdit, r.lostEdit = r.lostEdit, false
	return m, nil
}

// skim reads into the body of a message that is too large, until it knows which document
// that opens or changes. It keeps none of it, and leaves whatever may be the next header.
func (r *reader) skim() (uri string) {
	const overlap = 8 << 10 // which is room for a URI that straddles two looks
	unread := r.unread
	r.unread = 0
	edits, lostBefore := false, r.lostEdit
	for seen := 0; seen < unread; {
		if _, err := r.in.Peek(seen + 1); err != nil {
			break // the next read meets that error again
		}
		window, _ := r.in.Peek(min(r.in.Buffered(), unread))
		window, _, atHeader := bytes.Cut(window, []byte("\r\n\r\n"))
		edits = edits || bytes.Contains(window, []byte(`didOpen"`)) || bytes.Contains(window, []byte(`didChange"`))
		uri = cmp.Or(uri, uriIn(window))
		if edits && uri != "" {
			// Without its last quote, what is left cannot pass for the loss of another edit.
			_, _ = r.in.Discard(bytes.LastIndexByte(window, '"') + 1)
			r.lostEdit = lostBefore // no other document is in doubt
			return uri
		}
		r.skip(window)
		if atHeader {
			break
		}
		dropped, _ := r.in.Discard(max(len(window)-overlap, 0))
		unread -= dropped
		seen = len(window) - dropped
	}
	return ""
}

// uriIn finds the value of "uri" in part of a message. Inside a string, its quotes would be escaped.
func uriIn(part []byte) (uri string) {
	_, rest, _ := bytes.Cut(part, []byte(`"uri"`))
	rest, isKey := bytes.CutPrefix(bytes.TrimSpace(rest), []byte(":"))
	if !isKey || json.NewDecoder(bytes.NewReader(rest)).Decode(&uri) != nil {
		return ""
	}
	return uri
}

func decode(body []byte) (m message) {
	err := json.Unmarshal(body, &m)
	_, badSyntax := errors.AsType[*json.SyntaxError](err)
	switch {
	case badSyntax:
		m.refusal = failf(codeParse, "the message is not JSON: %v", err)
	case len(m.ID) > 0 && bytes.ContainsAny(m.ID[:1], "{[tf"):
		m.ID, m.refusal = nil, failf(codeInvalidRequest, "a request's id must be a number or a string")
	case err != nil, m.Method == "" && m.Result == nil && m.Error == nil:
		m.refusal = failf(codeInvalidRequest, "a message must be one object with a method")
	}
	return m
}

// header reads up to a body, and returns its length.
func (r *reader) header() (length int, _ *failure, _ error) {
	const name = "content-length:"
	written, found, begun := "", false, false
	for {
		line, err := r.line()
		if err != nil {
			return 0, nil, err
		}
		if len(line) == 0 && found {
			break
		} else if len(line) == 0 && begun {
			return 0, failf(codeParse, "the header has no Content-Length"), nil
		}
		// What came before may have had no line end.
		if at := bytes.LastIndex(line, []byte(name)); at >= 0 {
			written, found = string(bytes.TrimSpace(line[at+len(name):])), true
		}
		begun = len(line) > 0
	}
	length, err := strconv.Atoi(written)
	switch {
	case length > maxMessage:
		r.unread = length
		return 0, failf(codeInvalidRequest, "the message is too large: the limit is %d MiB", maxMessage>>20), nil
	case err != nil || length < 0:
		return 0, failf(codeParse, "the Content-Length %q is not a number of bytes", written), nil
	}
	return length, nil, nil
}

// line returns the end of the next line, which is all of a header's, in lower case.
func (r *reader) line() ([]byte, error) {
	const kept = 200
	var line []byte
	for {
		part, err := r.in.ReadSlice('\n')
		line = append(line, part...)
		r.skip(line)
		line = line[max(0, len(line)-kept):]
		if !errors.Is(err, bufio.ErrBufferFull) {
			return bytes.ToLower(bytes.TrimSpace(line)), err
		}
	}
}

// skip notes whether text that will not be acted on was meant to change a document.
func (r *reader) skip(text []byte) {
	r.lostEdit = r.lostEdit || bytes.Contains(text, []byte(`didChange"`))
}

// writer keeps its first error, which ends the server.
type writer struct {
	out io.Writer
	err error
}

func (w *writer) reply(id json.RawMessage, result any, failed *failure) {
	if failed != nil {
		w.send(map[string]any{"id": id, "error": failed})
	} else {
		w.send(map[string]any{"id": id, "result": result})
	}
}

func (w *writer) notify(method string, params any) {
	w.send(map[string]any{"method": method, "params": params})
}

func (w *writer) send(fields map[string]any) {
	if w.err != nil {
		return
	}
	fields["jsonrpc"] = "2.0"
	var body []byte
	if body, w.err = json.Marshal(fields); w.err == nil {
		_, w.err = fmt.Fprintf(w.out, "Content-Length: %d\r\n\r\n%s", len(body), body)
	}
}
