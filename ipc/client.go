// Package ipc is holdfast's HTTP API on the control socket: the wire types, a
// client, and the server.
package ipc

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"

	"github.com/holdfast/holdfast/internal/base/version"
	"github.com/holdfast/holdfast/internal/sys/unixsock"
)

// versionHeader carries the daemon's version on every refusal.
const versionHeader = "Holdfast-Version"

// Client talks to one daemon, and never starts it. It is safe for concurrent
// use. An error from the daemon is an *Error.
type Client struct {
	transport http.Transport
}

// NewClient returns a client of the daemon at socket, which is control.sock in
// the state directory.
func NewClient(socket string) *Client {
	return &Client{transport: http.Transport{
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return unixsock.Dial(ctx, socket)
		},
		DisableCompression:  true,
		MaxIdleConnsPerHost: 64,
	}}
}

// Close drops the client's idle connections.
func (c *Client) Close() { c.transport.CloseIdleConnections() }

// Ensure returns once the ID is usable or the attempt has failed; the outcome
// says which. Cancelling ctx leaves the attempt running.
func (c *Client) Ensure(ctx context.Context, request EnsureRequest) (Result, error) {
	return Call[Result](ctx, c, http.MethodPost, "/v1/ensure", request)
}

// Start records an order to start the ID, which the daemon retries until it is ready.
func (c *Client) Start(ctx context.Context, request EnsureRequest) (Result, error) {
	return Call[Result](ctx, c, http.MethodPost, "/v1/start", request)
}

// Restart stops the ID and ensures it again.
func (c *Client) Restart(ctx context.Context, request EnsureRequest) (Result, error) {
	return Call[Result](ctx, c, http.MethodPost, "/v1/restart", request)
}

// Stop withdraws the ID's order and returns once its tree is seen gone, or its
// lock is retained.
func (c *Client) Stop(ctx context.Context, id string) (Result, error) {
	return Call[Result](ctx, c, http.MethodPost, "/v1/stop", idRequest{id})
}

// Resolve tries to end a retention.
func (c *Client) Resolve(ctx context.Context, request ResolveRequest) (Result, error) {
	return Call[Result](ctx, c, http.MethodPost, "/v1/resolve", request)
}

// Status reports on the given IDs, or on all.
func (c *Client) Status(ctx context.Context, ids ...string) (Status, error) {
	return Call[Status](ctx, c, http.MethodGet, "/v1/status?"+url.Values{"id": ids}.Encode(), struct{}{})
}

// Prune forgets the given IDs, or all that are dormant, and returns them.
func (c *Client) Prune(ctx context.Context, ids ...string) ([]string, error) {
	pruned, err := Call[idList](ctx, c, http.MethodPost, "/v1/prune", idList{ids})
	return pruned.IDs, err
}

type idList struct {
	IDs []string `json:"ids"`
}

type idRequest struct {
	ID string `json:"id"`
}

// Call reaches any route that speaks JSON. A GET sends no request body.
func Call[Reply, Request any](ctx context.Context, c *Client, method, path string, request Request) (Reply, error) {
	var reply Reply
	var content io.Reader
	if method != http.MethodGet {
		encoded, err := json.Marshal(request)
		if err != nil {
			return reply, err
		}
		content = bytes.NewReader(encoded)
	}
	body, err := c.Open(ctx, method, path, content, nil)
	if err != nil {
		return reply, err
	}
	defer body.Close()
	encoded, err := io.ReadAll(body)
	if err != nil {
		return reply, fmt.Errorf("cannot read the daemon's reply: %w", err)
	}
	if err := json.Unmarshal(encoded, &reply); err != nil {
		return reply, fmt.Errorf("cannot understand the daemon's reply: %w", err)
	}
	return reply, nil
}

// Open sends a request and returns the body of a successful reply, for routes
// that stream. Content and header may be nil.
func (c *Client) Open(ctx context.Context, method, path string, content io.Reader, header http.Header) (io.ReadCloser, error) {
	request, err := http.NewRequestWithContext(ctx, method, "http://holdfast"+path, content)
	if err != nil {
		return nil, err
	}
	if header != nil {
		request.Header = header
	}
	response, err := c.transport.RoundTrip(request)
	if err != nil {
		return nil, fmt.Errorf("cannot reach the daemon: %w", err)
	}
	if response.StatusCode/100 == 2 {
		return response.Body, nil
	}
	defer response.Body.Close()
	return nil, refusal(response)
}

func refusal(response *http.Response) error {
	if response.StatusCode == http.StatusRequestHeaderFieldsTooLarge { // which net/http sends by itself
		return &Error{Kind: KindTooLarge, Message: "the request's address and headers are over the daemon's limit: name fewer IDs at a time"}
	}
	var body errorBody
	if json.NewDecoder(response.Body).Decode(&body) != nil || body.Error == nil {
		body.Error = &Error{Kind: KindInternal, Message: "the daemon answered " + response.Status}
	}
	// A field or route that the daemon does not know may only be newer than it.
	theirs := response.Header.Get(versionHeader)
	if kind := body.Error.Kind; theirs != "" && theirs != version.String() && (kind == KindInvalid || kind == KindNotFound) {
		body.Error.Message += fmt.Sprintf(" (the daemon is version %s and this client %s; after `holdfast shutdown` the next command starts a matching one)",
			theirs, version.String())
	}
	return body.Error
}
