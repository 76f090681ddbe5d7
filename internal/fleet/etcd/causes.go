package etcd

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strings"
)

var (
	// errLogIn is the answer to a request with no valid token. A token may simply have
	// lapsed, so call logs in and tries once more.
	errLogIn  = errors.New("set user and password_file, and grant a role that may read and write under the prefix")
	errNoAuth = errors.New("authentication is not enabled")
)

const (
	noGateway = "etcd's JSON gateway is off, or this is not one of its client URLs: " +
		"set `enable-grpc-gateway: true`, which etcd 3.4 leaves off when it has a --config-file"
	onlyGRPC = "this port serves only gRPC, so etcd's JSON gateway is on another: list the URL of its --listen-client-http-urls instead"
)

// lastingError is an ErrRefused in words of its own.
type lastingError string

func (e lastingError) Error() string        { return string(e) }
func (e lastingError) Is(target error) bool { return target == ErrRefused }

// refusal classifies an answer by its words. Some answers are plain text with no
// code, and one code can stand for several causes.
func refusal(response *http.Response, body []byte) error {
	var parsed struct{ Message string }
	if json.Unmarshal(body, &parsed) != nil {
		parsed.Message = fmt.Sprintf("%s: %.200s", response.Status, bytes.TrimSpace(body))
	}
	says := func(words string) bool { return strings.Contains(parsed.Message, words) }
	switch {
	case says("database space exceeded"):
		return ErrFull
	case says("has been compacted"):
		return ErrCompacted
	case says("authentication is not enabled"):
		return errNoAuth
	case says("invalid auth token"), says("user name is empty"), says("revision of auth store is old"), says("permission denied"):
		return fmt.Errorf("%w: %w", ErrRefused, errLogIn)
	case says("authentication failed"):
		return fmt.Errorf("%w: %w", ErrRefused, errWrongPassword)
	case says("CommonName"):
		return fmt.Errorf("%w: with authentication on, its client certificate must have no common name", ErrRefused)
	case response.StatusCode == http.StatusNotFound && strings.HasPrefix(response.Request.URL.Path, "/v3/"):
		return lastingError(response.Status + ": " + noGateway)
	}
	return errors.New(cmp.Or(parsed.Message, response.Status))
}

// explain names the cause of a request that got no HTTP answer, where that can be found out.
func (e *endpoint) explain(ctx context.Context, err error) error {
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		return fmt.Errorf("%w: check ca, and the names in etcd's certificate", err)
	}
	if failed, ok := errors.AsType[*net.OpError](err); ok && failed.Op == "dial" {
		return err
	}
	if e.servesGRPC(ctx) {
		return lastingError(onlyGRPC)
	}
	return err
}

// servesGRPC asks in HTTP/2. To HTTP/1 a port for gRPC answers with bytes or a hang-up,
// just as a member that is dying might, but in HTTP/2 it says what it is.
func (e *endpoint) servesGRPC(ctx context.Context) bool {
	transport := e.transport.Clone()
	transport.DisableKeepAlives = true
	transport.Protocols = new(http.Protocols)
	transport.Protocols.SetHTTP2(true)
	transport.Protocols.SetUnencryptedHTTP2(true)
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, e.url+"/version", nil)
	if err != nil {
		return false
	}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return false
	}
	defer response.Body.Close()
	return response.StatusCode == http.StatusUnsupportedMediaType && strings.HasPrefix(response.Header.Get("Content-Type"), "application/grpc")
}
