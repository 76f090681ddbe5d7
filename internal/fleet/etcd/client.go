package etcd

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"
)

// Config says how to reach a cluster. CA, Cert, Key and PasswordFile are paths.
type Config struct {
	Endpoints          []string
	CA, Cert, Key      string
	User, PasswordFile string
	// Prefix begins the keys that the client may write. It keeps one of its own there, the mark.
	Prefix string
	// Timeout is how long each endpoint has to answer.
	Timeout time.Duration
}

// Client is a Store that stays with one member until that fails, and uses none once
// its endpoints have answered as two clusters. It is safe for concurrent use.
type Client struct {
	config    Config
	endpoints []*endpoint

	// mu guards the fields below. It is never held for IO.
	mu sync.Mutex
	// current is the endpoint in use. It is nil until a survey has chosen one.
	current *endpoint
	// settled is the cluster that a survey last chose, or nil if none has.
	settled *cluster
	// seen has what each endpoint last answered as, which stands while it is down.
	seen map[*endpoint]sighting
	// round counts the times that endpoints have been asked, and askedAt is the last.
	round   int
	askedAt time.Time
}

// New reads the files that config names, and connects to nothing yet.
func New(config Config) (*Client, error) {
	secure, err := loadTLS(config)
	if err != nil {
		return nil, err
	}
	var password string
	if config.User != "" {
		password, err = readPassword(config.PasswordFile)
		if err != nil {
			return nil, err
		}
	}
	// A dial outlives the request that began it, so it needs limits of its own.
	transport := &http.Transport{
		TLSClientConfig: secure, DisableCompression: true, IdleConnTimeout: time.Minute,
		DialContext: (&net.Dialer{Timeout: config.Timeout}).DialContext, TLSHandshakeTimeout: config.Timeout,
	}
	c := &Client{config: config, seen: map[*endpoint]sighting{}}
	for _, url := range config.Endpoints {
		c.endpoints = append(c.endpoints, &endpoint{url: url, config: config, password: password, transport: transport})
	}
	return c, nil
}

// Txn goes on to another endpoint after a failure, so txn must be safe to send twice.
func (c *Client) Txn(ctx context.Context, txn Txn) (Reply, error) {
	if len(c.endpoints) == 1 {
		reply, err := c.endpoints[0].txn(ctx, txn)
		return reply, c.endpoints[0].blame(err)
	}
	var failure error
	var tried []*endpoint
	for len(tried) < len(c.endpoints) {
		at, expected, err := c.choose(ctx, tried)
		if err != nil {
			return Reply{}, moreTelling(failure, err)
		}
		reply, err := at.txn(ctx, txn)
		if err == nil && reply.Header.ClusterID != expected.id {
			// It may have been restored, or may have left the others. The next survey tells.
			err = fmt.Errorf("it has changed from the cluster %x to %x", expected.id, reply.Header.ClusterID)
		}
		if !isEndpointsFault(ctx, err) {
			return reply, at.blame(err)
		}
		failure = moreTelling(failure, at.blame(err))
		tried = append(tried, at)
		c.leave(at)
	}
	return Reply{}, failure
}

// isEndpointsFault reports whether another endpoint, or a new token, might do better.
func isEndpointsFault(ctx context.Context, err error) bool {
	return err != nil && ctx.Err() == nil && !errors.Is(err, ErrFull) && !errors.Is(err, ErrCompacted)
}

// moreTelling picks the failure to report: the first, unless a later one will last.
func moreTelling(first, later error) error {
	if first == nil || errors.Is(later, ErrRefused) {
		return later
	}
	return first
}

// choose returns an endpoint that has not been tried, and the cluster that it should answer as.
func (c *Client) choose(ctx context.Context, tried []*endpoint) (*endpoint, cluster, error) {
	c.mu.Lock()
	at := c.current
	last, known := c.seen[at]
	usable := known && last.same(*c.settled) && c.conflict() == nil && !slices.Contains(tried, at)
	if usable && time.Since(c.askedAt) > c.config.Timeout {
		// An endpoint that has been down may come up as another cluster, which other hosts may then use.
		c.ask(ctx, slices.DeleteFunc(slices.Clone(c.endpoints), func(e *endpoint) bool { return c.seen[e].mark != "" }))
	}
	c.mu.Unlock()
	if usable {
		return at, last.cluster, nil
	}
	return c.survey(ctx, tried)
}

// leave stops using an endpoint that has failed, unless another call already has.
func (c *Client) leave(failed *endpoint) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.current == failed {
		c.current = nil
	}
}
