package etcd

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/base/text"
)

// Config says how to reach a cluster. CA, Cert, Key and PasswordFile are paths.
type Config struct {
	Endpoints          []string
	CA, Cert, Key      string
	User, PasswordFile string
	// Timeout is how long each endpoint has to answer.
	Timeout time.Duration
}

// Client is a Store that stays with one member until that fails. It is safe for concurrent use.
type Client struct {
	config    Config
	password  string
	transport *http.Transport
	current   atomic.Int64
	token     atomic.Pointer[string]
}

// New reads the files that config names, and connects to nothing yet.
func New(config Config) (*Client, error) {
	secure, err := loadTLS(config)
	if err != nil {
		return nil, err
	}
	// A dial outlives the request that began it, so it needs limits of its own.
	c := &Client{config: config, transport: &http.Transport{
		TLSClientConfig: secure, DisableCompression: true, IdleConnTimeout: time.Minute,
		DialContext: (&net.Dialer{Timeout: config.Timeout}).DialContext, TLSHandshakeTimeout: config.Timeout,
	}}
	if config.User != "" {
		c.password, err = readPassword(config.PasswordFile)
		if err != nil {
			return nil, err
		}
	}
	return c, nil
}

func loadTLS(config Config) (*tls.Config, error) {
	secure := &tls.Config{MinVersion: tls.VersionTLS12}
	if config.CA != "" {
		pem, err := readText("ca", config.CA)
		if err != nil {
			return nil, err
		}
		secure.RootCAs = x509.NewCertPool()
		if !secure.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("cannot use ca: %s has no certificate in PEM form", config.CA)
		}
	}
	if config.Cert != "" {
		cert, certErr := readText("cert", config.Cert)
		key, keyErr := readText("key", config.Key)
		if err := cmp.Or(certErr, keyErr); err != nil {
			return nil, err
		}
		pair, err := tls.X509KeyPair(cert, key)
		if err != nil {
			return nil, fmt.Errorf("cannot use %s with %s: %w", config.Cert, config.Key, err)
		}
		secure.Certificates = []tls.Certificate{pair}
	}
	return secure, nil
}

func readText(key, path string) ([]byte, error) {
	const limit = 4 << 20 // This is room for every public authority's certificate, many times over.
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read %s: %w", key, err)
	}
	defer file.Close()
	content, err := io.ReadAll(io.LimitReader(file, limit+1))
	if len(content) > limit {
		err = fmt.Errorf("%s is over the limit of %d MiB", path, limit>>20)
	}
	if err == nil {
		content, err = text.UTF8(content)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read %s: %w", key, err)
	}
	return content, nil
}

// Txn tries each endpoint in turn, so txn must be safe to send twice.
func (c *Client) Txn(ctx context.Context, txn Txn) (Reply, error) {
	var failure error
	first := c.current.Load()
	count := int64(len(c.config.Endpoints))
	for i := range count {
		at := (first + i) % count
		reply, err := c.txnAt(ctx, c.config.Endpoints[at], txn)
		if err == nil {
			return reply, nil
		}
		if failure == nil || errors.Is(err, ErrRefused) {
			failure = fmt.Errorf("%s: %w", c.config.Endpoints[at], err)
		}
		if ctx.Err() != nil || errors.Is(err, ErrFull) || errors.Is(err, ErrCompacted) {
			return Reply{}, err
		}
		c.current.CompareAndSwap(at, (at+1)%count)
	}
	return Reply{}, failure
}

// errLogIn is the answer to a request with no valid token. A token may simply have
// lapsed, so txnAt logs in and tries once more.
var errLogIn = errors.New("set user and password_file, and grant a role that may read and write under the prefix")

func (c *Client) txnAt(ctx context.Context, endpoint string, txn Txn) (reply Reply, err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, c.config.Timeout, errors.New("no answer in "+duration.Format(c.config.Timeout)))
	defer cancel()
	token := c.token.Load()
	if token != nil || c.config.User == "" {
		reply, err = post[Reply](ctx, c, endpoint+"/v3/kv/txn", token, txn)
	}
	if c.config.User != "" && (token == nil || errors.Is(err, errLogIn)) {
		if token, err = c.logIn(ctx, endpoint); err == nil {
			reply, err = post[Reply](ctx, c, endpoint+"/v3/kv/txn", token, txn)
		}
	}
	if err == nil && (reply.Header.Revision == 0 || !reply.answers(&txn)) {
		err = errors.New("its answer is not that of etcd 3.4 or later")
	}
	return reply, err
}

var errNoAuth = errors.New("authentication is not enabled")

func (c *Client) logIn(ctx context.Context, endpoint string) (*string, error) {
	type granted struct {
		Token string `json:"token"`
	}
	reply, err := post[granted](ctx, c, endpoint+"/v3/auth/authenticate", nil, map[string]string{"name": c.config.User, "password": c.password})
	// A cluster with authentication off is no error, so that hosts can be given
	// their users before it is turned on.
	if err != nil && !errors.Is(err, errNoAuth) {
		return nil, c.explainLogIn(err)
	}
	c.token.Store(&reply.Token)
	return &reply.Token, nil
}

func post[Answer, Request any](ctx context.Context, c *Client, url string, token *string, request Request) (answer Answer, err error) {
	body, err := json.Marshal(request)
	if err != nil {
		return answer, err
	}
	sent, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(body))
	if err != nil {
		return answer, err
	}
	// With this header, a member that is cut off from its leader says so at once.
	sent.Header.Set("Grpc-Metadata-Hasleader", "true")
	if token != nil && *token != "" {
		sent.Header.Set("Authorization", *token)
	}
	response, err := c.transport.RoundTrip(sent)
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		return answer, fmt.Errorf("%w: check ca, and the names in etcd's certificate", err)
	} else if err != nil {
		return answer, err
	}
	defer response.Body.Close()
	const maxReply = 64 << 20
	if body, err = io.ReadAll(io.LimitReader(response.Body, maxReply)); err != nil {
		return answer, err
	}
	if response.StatusCode != http.StatusOK {
		return answer, refusal(response.Status, body)
	}
	if err := json.Unmarshal(body, &answer); err != nil {
		return answer, fmt.Errorf("its answer is not that of etcd: %w", err)
	}
	return answer, nil
}

// refusal classifies an answer by its words. Some answers are plain text with no
// code, and one code can stand for several causes.
func refusal(status string, body []byte) error {
	var parsed struct{ Message string }
	if json.Unmarshal(body, &parsed) != nil {
		parsed.Message = fmt.Sprintf("%s: %.200s", status, bytes.TrimSpace(body))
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
	}
	return errors.New(cmp.Or(parsed.Message, status))
}
