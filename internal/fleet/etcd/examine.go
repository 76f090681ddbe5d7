package etcd

import (
	"context"
	"fmt"
	"net/http"
	"slices"
)

// Supported names the versions that a fleet can rely on. docs/etcd.md says what is wrong with earlier ones.
const Supported = "3.4.22 or a later 3.4, or 3.5.7 or later"

// Health is what Examine has found. Each of its errors names an endpoint.
type Health struct {
	// TwoClusters is nil unless endpoints have answered as different clusters.
	TwoClusters error
	// Failures has an error for each endpoint that cannot be used, and Versions one for
	// each of the others that is not known to be Supported.
	Failures, Versions []error
}

// Examine waits for every endpoint, since failover hides those that are down.
func (c *Client) Examine(ctx context.Context) (health Health) {
	c.mu.Lock()
	answers := c.ask(ctx, c.endpoints)
	c.mu.Unlock()
	failures := map[*endpoint]error{}
	for range c.endpoints {
		got := <-answers
		failures[got.from] = got.err
	}
	for _, e := range c.endpoints {
		if failures[e] != nil {
			health.Failures = append(health.Failures, e.blame(failures[e]))
		} else if err := e.checkVersion(ctx); err != nil {
			health.Versions = append(health.Versions, e.blame(err))
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	health.TwoClusters = c.conflict()
	return health
}

func (e *endpoint) checkVersion(ctx context.Context) error {
	ctx, cancel := e.limit(ctx)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, e.url+"/version", nil)
	if err != nil {
		return err
	}
	told, err := exchange[struct{ EtcdServer string }](e, request)
	if err != nil {
		return fmt.Errorf("cannot read its /version: %w", err)
	}
	version := make([]int, 3)
	if _, err := fmt.Sscanf(told.EtcdServer, "%d.%d.%d", &version[0], &version[1], &version[2]); err != nil {
		return fmt.Errorf("cannot tell its version from %.40q", told.EtcdServer)
	}
	before := func(other ...int) bool { return slices.Compare(version, other) < 0 }
	if before(3, 4, 22) || !before(3, 5, 0) && before(3, 5, 7) {
		return fmt.Errorf("etcd %d.%d.%d may lose writes, or refuse releases at its quota", version[0], version[1], version[2])
	}
	return nil
}
