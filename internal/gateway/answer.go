package gateway

import (
	"errors"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
)

func copyAnswerFields(to, from http.Header) {
	connection := from["Connection"]
	for name, values := range from {
		if !isHopByHop(name, connection) {
			to[spelling(name)] = values
		}
	}
}

// answer passes on a final answer as it comes.
func (x *exchange) answer(response *http.Response) {
	defer response.Body.Close()
	if x.expects && x.in.Header[hopHeader] != nil && x.body.pending() && response.StatusCode < http.StatusMultipleChoices {
		// The process may read on, and the first gateway sends no body that has not been asked for.
		x.writeInterim(http.StatusContinue, nil)
	}
	x.presence.answer()
	header := x.w.Header()
	copyAnswerFields(header, response.Header)
	x.closeIfStopping(header)
	if x.route.Header != "" {
		header.Add("Vary", x.route.Header)
	}
	if header["Content-Type"] == nil {
		header["Content-Type"] = nil // or the server would guess one
	}
	if len(response.Trailer) > 0 && x.in.ProtoAtLeast(1, 1) {
		header.Set("Trailer", strings.Join(slices.Sorted(maps.Keys(response.Trailer)), ", "))
	}
	if response.StatusCode == http.StatusUpgradeRequired && x.in.ProtoMajor == 1 && response.Header["Upgrade"] != nil {
		header["Upgrade"] = response.Header["Upgrade"]
		header.Set("Connection", "Upgrade")
	}
	if x.body.pending() && x.in.ProtoMajor == 1 {
		// The process answers while it is still reading. It may never finish, and
		// what it leaves must not be taken for the client's next request.
		_ = http.NewResponseController(x.w).EnableFullDuplex() // which HTTP/1 supports
		header.Set("Connection", "close")
	}
	x.w.WriteHeader(response.StatusCode)
	if err := x.copyBody(response); err != nil {
		x.abort()
	}
	for name, values := range response.Trailer {
		delete(header, name) // the server would repeat a header of that name
		if !isHopByHop(name, nil) {
			header[http.TrailerPrefix+name] = values
		}
	}
}

// copyBody flushes before each read that may have to wait, and at no other
// time, so that an answer that has come whole leaves in one write.
func (x *exchange) copyBody(response *http.Response) error {
	if response.ContentLength == 0 || x.in.Method == http.MethodHead {
		return nil
	}
	chunk := x.buffers.get()
	defer x.buffers.put(chunk)
	body, local := response.Body.(*responseBody)
	// A head that is flushed also keeps the server from giving a length, which would rule out trailers.
	flush := !local || response.ContentLength < 0 || x.body.pending() || !body.link.wire.hasBody()
	for {
		if flush {
			if err := http.NewResponseController(x.w).Flush(); err != nil {
				return err
			}
		}
		x.body.wanted.raise() // for a process that answers first, and reads afterwards
		n, readErr := response.Body.Read(chunk[:])
		if n > 0 {
			if _, err := x.w.Write(chunk[:n]); err != nil {
				return err
			}
		}
		if errors.Is(readErr, io.EOF) {
			return nil
		}
		if readErr != nil {
			return errors.Join(readErr, http.NewResponseController(x.w).Flush())
		}
		flush = true
	}
}

// abort ends an answer so that the client can tell that it is not whole.
func (x *exchange) abort() {
	// With HTTP/1.0, a plain close may be just how the answer ends.
	if client := x.presence.client; client != nil && !x.in.ProtoAtLeast(1, 1) {
		client.abort()
	}
	panic(http.ErrAbortHandler)
}

// buffers spares each answer the allocation of one.
type buffers struct{ free sync.Pool }

type buffer = [32 << 10]byte

func (b *buffers) get() *buffer {
	if used, ok := b.free.Get().(*buffer); ok {
		return used
	}
	return new(buffer)
}

func (b *buffers) put(used *buffer) { b.free.Put(used) }
