package etcd

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"
)

// cluster tells one cluster from another. Its ID alone does not: etcd derives that from the
// peer URLs and the cluster token, so all members that were started with the defaults share one.
type cluster struct {
	id uint64
	// mark is a random value that the first client to ask has left in the cluster. It is
	// "" if there is none, and the cluster is too full to take one.
	mark string
}

func (c cluster) same(other cluster) bool {
	return c.id == other.id && (c.mark == other.mark || c.mark == "" || other.mark == "")
}

// sighting is what an endpoint answered as, and in which round it was asked.
type sighting struct {
	cluster
	round int
}

// answer is what came of asking an endpoint for its cluster.
type answer struct {
	from *endpoint
	cluster
	// others has the URLs that the cluster's other members advertise, if it has told them.
	others []string
	err    error
}

// survey asks every endpoint for its cluster, and returns the first to answer that has not been tried.
// Before it takes up a cluster, it hears out all the endpoints that the cluster does not vouch
// for. Otherwise two hosts might each go ahead with the one that answered it first.
func (c *Client) survey(ctx context.Context, tried []*endpoint) (*endpoint, cluster, error) {
	c.mu.Lock()
	answers := c.ask(ctx, c.endpoints)
	c.mu.Unlock()
	pending := slices.Clone(c.endpoints)
	failures := map[*endpoint]error{}
	var chosen *answer
	for len(pending) > 0 {
		select {
		case <-ctx.Done():
			return nil, cluster{}, context.Cause(ctx)
		case got := <-answers:
			pending = slices.DeleteFunc(pending, func(e *endpoint) bool { return e == got.from })
			failures[got.from] = got.from.blame(got.err)
			if got.err == nil && chosen == nil && !slices.Contains(tried, got.from) {
				chosen = &got
			}
		}
		if chosen != nil && c.takeUp(*chosen, pending) {
			return chosen.from, chosen.cluster, nil
		}
	}
	var failure error
	for _, e := range c.endpoints {
		failure = moreTelling(failure, failures[e])
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return nil, cluster{}, cmp.Or(c.conflict(), failure, errChanging)
}

var errChanging = errors.New("its members have changed their cluster while they were being asked: try again")

// takeUp makes an endpoint that has answered the current one, if no pending one need be heard first.
func (c *Client) takeUp(chosen answer, pending []*endpoint) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	last, known := c.seen[chosen.from]
	if !known || !last.same(chosen.cluster) || c.conflict() != nil {
		return false
	}
	familiar := c.settled != nil && c.settled.same(chosen.cluster)
	if !familiar && slices.ContainsFunc(pending, func(e *endpoint) bool { return !slices.Contains(chosen.others, e.url) }) {
		return false
	}
	c.current = chosen.from
	c.settled = &chosen.cluster
	return true
}

// ask begins a round, whose answers are noted even if nobody waits for them. It needs c.mu held.
func (c *Client) ask(ctx context.Context, endpoints []*endpoint) <-chan answer {
	c.round++
	c.askedAt = time.Now()
	round := c.round
	settled := c.settled
	ctx = context.WithoutCancel(ctx)
	answers := make(chan answer, len(endpoints))
	for _, e := range endpoints {
		go func() {
			got := answer{from: e}
			got.cluster, got.err = e.identify(ctx)
			if got.err == nil {
				c.note(e, sighting{got.cluster, round})
				if settled == nil || !settled.same(got.cluster) {
					got.others = e.advertised(ctx)
				}
			}
			answers <- got
		}()
	}
	return answers
}

// note records an endpoint's cluster, unless a later round already has.
func (c *Client) note(e *endpoint, now sighting) {
	c.mu.Lock()
	defer c.mu.Unlock()
	before, known := c.seen[e]
	if before.round > now.round {
		return
	}
	if known && !before.same(now.cluster) {
		// Its cluster has been replaced, as by a restore, and some of the old members may never
		// return. So they count only if they answer as the old cluster again.
		maps.DeleteFunc(c.seen, func(_ *endpoint, other sighting) bool { return other.round < now.round && other.same(before.cluster) })
	}
	c.seen[e] = now
}

// conflict names two endpoints that last answered as different clusters, or is nil. It needs c.mu held.
func (c *Client) conflict() error {
	for i, a := range c.endpoints {
		for _, b := range c.endpoints[i+1:] {
			first, knowsFirst := c.seen[a]
			second, knowsSecond := c.seen[b]
			if knowsFirst && knowsSecond && !first.same(second.cluster) {
				return twoClusters(a.url, b.url, first.id, second.id)
			}
		}
	}
	return nil
}

func twoClusters(firstURL, secondURL string, firstID, secondID uint64) error {
	which := fmt.Sprintf("%x and %x", firstID, secondID)
	if firstID == secondID {
		which = fmt.Sprintf("both with the ID %x, but with different keys", firstID)
	}
	return lastingError(fmt.Sprintf("%s and %s have answered as two different clusters (%s), so a process could start once on each: "+
		"list the members of only one in the fleet block, and run `holdfast reload`", firstURL, secondURL, which))
}

// identify reads the mark, which only a member with a quorum can, and leaves one if there is none.
func (e *endpoint) identify(ctx context.Context) (cluster, error) {
	key := e.config.Prefix + "cluster"
	reply, err := e.txn(ctx, Txn{Then: []Op{Get(key)}})
	if err != nil {
		return cluster{}, err
	}
	found := cluster{reply.Header.ClusterID, reply.Results[0].Value()}
	if found.mark != "" || len(e.config.Endpoints) == 1 {
		return found, nil
	}
	reply, err = e.txn(ctx, Txn{Then: []Op{When(Is(key, ""), Put(key, rand.Text())), Get(key)}})
	if errors.Is(err, ErrFull) {
		return found, nil // Releases must still get through, and nothing can be claimed there.
	} else if err != nil {
		return cluster{}, err
	}
	return cluster{reply.Header.ClusterID, reply.Results[1].Value()}, nil
}

// advertised lists the client URLs of the other members. Its own may be one such as localhost,
// which leads elsewhere from here. After a failure it lists none, and so vouches for no endpoint.
func (e *endpoint) advertised(ctx context.Context) (urls []string) {
	type list struct {
		Header struct {
			MemberID string `json:"member_id"`
		}
		Members []struct {
			ID         string
			ClientURLs []string
		}
	}
	reply, err := call[list](ctx, e, "/v3/cluster/member/list", struct{}{})
	if err != nil {
		return nil
	}
	for _, member := range reply.Members {
		if member.ID != reply.Header.MemberID {
			urls = append(urls, member.ClientURLs...)
		}
	}
	return urls
}
