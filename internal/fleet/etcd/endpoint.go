package etcd

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync/atomic"

	"github.com/holdfast/holdfast/internal/base/duration"
)

// endpoint is one URL of a Config.
type endpoint struct {
	url       string
	config    Config
	password  string
	transport *http.Transport
	// token is nil until it has logged in. Each endpoint has its own, since they may not be of one cluster.
	token atomic.Pointer[string]
}

// blame puts the endpoint's URL before an error, if there is one.
func (e *endpoint) blame(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", e.url, err)
}

// limit gives the endpoint its time to answer.
func (e *endpoint) limit(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, e.config.Timeout, errors.New("no answer in "+duration.Format(e.config.Timeout)))
}

func (e *endpoint) txn(ctx context.Context, txn Txn) (Reply, error) {
	reply, err := call[Reply](ctx, e, "/v3/kv/txn", txn)
	if err == nil && (reply.Header.Revision == 0 || !reply.answers(&txn)) {
		return Reply{}, errors.New("its answer is not that of etcd")
	}
	return reply, err
}

// call posts a request as the user, and logs in first if it must.
func call[Answer, Request any](ctx context.Context, e *endpoint, path string, request Request) (answer Answer, err error) {
	limited, cancel := e.limit(ctx)
	defer cancel()
	token := e.token.Load()
	if token != nil || e.config.User == "" {
		answer, err = post[Answer](limited, e, path, token, request)
	}
	if e.config.User != "" && (token == nil || errors.Is(err, errLogIn)) {
		token, err = e.logIn(limited)
		if err != nil {
			return answer, err
		}
		// A token this new is not to blame for a failure, so it is kept.
		return post[Answer](limited, e, path, token, request)
	}
	if isEndpointsFault(ctx, err) {
		// A token names a place in etcd's log, and etcd holds a request until its log is that
		// long. A restore begins the log anew, so an earlier token is never refused, nor served.
		e.token.CompareAndSwap(token, nil)
	}
	return answer, err
}

func (e *endpoint) logIn(ctx context.Context) (*string, error) {
	type granted struct {
		Token string `json:"token"`
	}
	reply, err := post[granted](ctx, e, "/v3/auth/authenticate", nil, map[string]string{"name": e.config.User, "password": e.password})
	// A cluster with authentication off is no error, so that hosts can be given
	// their users before it is turned on.
	if err != nil && !errors.Is(err, errNoAuth) {
		e.token.Store(nil)
		return nil, e.explainLogIn(err)
	}
	e.token.Store(&reply.Token)
	return &reply.Token, nil
}

func post[Answer, Request any](ctx context.Context, e *endpoint, path string, token *string, request Request) (answer Answer, err error) {
	body, err := json.Marshal(request)
	if err != nil {
		return answer, err
	}
	sent, err := http.NewRequestWithContext(ctx, http.MethodPost, e.url+path, bytes.NewReader(body))
	if err != nil {
		return answer, err
	}
	// With this header, a member that is cut off from its leader says so at once.
	sent.Header.Set("Grpc-Metadata-Hasleader", "true")
	if token != nil && *token != "" {
		sent.Header.Set("Authorization", *token)
	}
	return exchange[Answer](e, sent)
}

func exchange[Answer any](e *endpoint, request *http.Request) (answer Answer, err error) {
	response, err := e.transport.RoundTrip(request)
	if err != nil {
		return answer, e.explain(request.Context(), err)
	}
	defer response.Body.Close()
	const maxReply = 64 << 20
	body, err := io.ReadAll(io.LimitReader(response.Body, maxReply))
	if err != nil {
		return answer, err
	}
	if response.StatusCode != http.StatusOK {
		return answer, refusal(response, body)
	}
	if err := json.Unmarshal(body, &answer); err != nil {
		return answer, fmt.Errorf("its answer is not that of etcd: %w", err)
	}
	return answer, nil
}
