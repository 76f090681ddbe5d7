package gateway

import (
	"net/http"
	"net/textproto"
	"reflect"
	"time"
)

// expectsContinue reports whether the client of a request with a body waits to be asked for it.
func expectsContinue(r *http.Request) bool {
	if r.ProtoMajor == 1 {
		return r.ProtoMinor > 0 && r.Header.Get("Expect") != "" // The server has refused any other expectation.
	}
	// The HTTP/2 server removes the header, and keeps the fact only here. Should
	// the field go, the server says 100 Continue once the process is up, and a test fails.
	body := reflect.Indirect(reflect.ValueOf(r.Body))
	if body.Kind() != reflect.Struct {
		return false
	}
	field := body.FieldByName("needsContinue")
	return field.Kind() == reflect.Bool && field.Bool()
}

// sayContinue asks the client for its body, once the process has had its chance to refuse it.
func (x *exchange) sayContinue() {
	if x.body.wanted != nil {
		x.awaitVerdict()
	}
	// The server would say it at the first read, but with HTTP/1 not in step with other interim answers.
	if x.in.ProtoMajor == 1 && !x.body.stopped.Load() {
		x.writeInterim(http.StatusContinue, nil)
	}
}

func (x *exchange) awaitVerdict() {
	for range x.continueTime / glance {
		select {
		case <-x.body.wanted.raised:
			return
		case <-time.After(glance):
		}
		if client := x.presence.client; client != nil && client.hasSentBody() {
			return
		}
	}
}

// relayInterim is called by a transport with each 1xx answer but 101.
func (x *exchange) relayInterim(status int, header textproto.MIMEHeader) error {
	if status == http.StatusContinue && x.body.source != nil {
		// A client that has not asked for it is sending already.
		x.body.wanted.raise()
	} else {
		x.writeInterim(status, http.Header(header))
	}
	return nil
}

func (x *exchange) writeInterim(status int, header http.Header) {
	x.presence.mu.Lock()
	defer x.presence.mu.Unlock()
	// A client of HTTP/1.0 would take it for the answer.
	if x.presence.answering || !x.in.ProtoAtLeast(1, 1) {
		return
	}
	copyAnswerFields(x.w.Header(), header)
	x.w.WriteHeader(status)
	clear(x.w.Header())
}
