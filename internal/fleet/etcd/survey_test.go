package etcd_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/fakeetcd"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
)

// fakeCluster's exported fields are set before any member serves it.
type fakeCluster struct {
	ID      uint64
	Version string
	// Own is the URL that a member advertises for itself, and Other that of a second member.
	Own, Other string

	mu    sync.Mutex
	store fakeetcd.Etcd
}

// fakeMember is an endpoint that can change its cluster. With none it is down.
type fakeMember struct {
	url      string
	cluster  atomic.Pointer[fakeCluster]
	requests atomic.Int64
	// gate keeps requests waiting while it is locked.
	gate sync.RWMutex
}

func newMember(t *testing.T, of *fakeCluster) *fakeMember {
	m := new(fakeMember)
	m.cluster.Store(of)
	server := httptest.NewServer(m)
	t.Cleanup(server.Close)
	m.url = server.URL
	return m
}

func (m *fakeMember) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	m.requests.Add(1)
	m.gate.RLock()
	defer m.gate.RUnlock()
	c := m.cluster.Load()
	switch {
	case c == nil:
		http.Error(w, `{"message": "etcdserver: no leader"}`, http.StatusServiceUnavailable)
	case r.URL.Path == "/version":
		fmt.Fprintf(w, `{"etcdserver": %q}`, c.Version)
	case r.URL.Path == "/v3/cluster/member/list":
		fmt.Fprintf(w, `{"header": {"member_id": "1"}, "members": [{"ID": "1", "clientURLs": [%q]}, {"ID": "2", "clientURLs": [%q]}]}`, c.Own, c.Other)
	default:
		c.mu.Lock()
		defer c.mu.Unlock()
		var txn etcd.Txn
		decodeErr := json.NewDecoder(r.Body).Decode(&txn)
		reply, err := c.store.Txn(r.Context(), txn)
		reply.Header.ClusterID = c.ID
		body, encodeErr := json.Marshal(reply)
		if err := errors.Join(decodeErr, err, encodeErr); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		_, _ = w.Write(body)
	}
}

// clientOf has a timeout that no test lasts for.
func clientOf(t *testing.T, members ...*fakeMember) *etcd.Client {
	config := etcd.Config{Prefix: "/holdfast/", Timeout: time.Hour}
	for _, m := range members {
		config.Endpoints = append(config.Endpoints, m.url)
	}
	client, err := etcd.New(config)
	check.NoError(t, err)
	return client
}

func try(t *testing.T, client *etcd.Client) error {
	_, err := client.Txn(t.Context(), read())
	return err
}

func refusesBoth(t *testing.T, err error, a, b *fakeMember) {
	t.Helper()
	check.Mentions(t, fmt.Sprint(err), a.url, b.url, "two different clusters")
	check.Same(t, "the refusal is a lasting one", errors.Is(err, etcd.ErrRefused), true)
}

// withTwoClusters runs a test on clusters that differ in their IDs, and on two that do not.
func withTwoClusters(t *testing.T, test func(t *testing.T, first, second *fakeCluster)) {
	t.Parallel()
	t.Run("two IDs", func(t *testing.T) { test(t, &fakeCluster{ID: 1}, &fakeCluster{ID: 2}) })
	t.Run("one ID", func(t *testing.T) { test(t, &fakeCluster{ID: 1}, &fakeCluster{ID: 1}) })
}

func TestTheSlowerOfTwoClustersIsHeardOut(t *testing.T) {
	withTwoClusters(t, func(t *testing.T, first, second *fakeCluster) {
		slow := newMember(t, second)
		first.Own = slow.url // as when both advertise localhost
		quick := newMember(t, first)
		client := clientOf(t, quick, slow)
		slow.gate.Lock()
		result := make(chan error, 1)
		go func() { result <- try(t, client) }()
		testkit.Eventually(t, "the quick one has been asked for its mark and its members", func() bool { return quick.requests.Load() >= 3 })
		slow.gate.Unlock()
		refusesBoth(t, <-result, quick, slow)

		// Another host may yet hear only the one that this host does not.
		slow.cluster.Store(nil)
		refusesBoth(t, try(t, client), quick, slow)
		slow.cluster.Store(first)
		check.NoError(t, try(t, client))
	})
}

func TestClustersThatComeUpTogetherAreBothHeard(t *testing.T) {
	withTwoClusters(t, func(t *testing.T, first, second *fakeCluster) {
		a, b := newMember(t, nil), newMember(t, nil)
		client := clientOf(t, a, b)
		check.Mentions(t, fmt.Sprint(try(t, client)), a.url, "no leader")
		a.cluster.Store(first)
		b.cluster.Store(second)
		refusesBoth(t, try(t, client), a, b)
	})
}

func TestAnEndpointThatComesUpLaterIsChecked(t *testing.T) {
	withTwoClusters(t, func(t *testing.T, first, second *fakeCluster) {
		a, b := newMember(t, first), newMember(t, nil)
		client := clientOf(t, a, b)
		check.NoError(t, try(t, client))
		b.cluster.Store(second)
		client.ForgetWhenItAsked()
		testkit.Eventually(t, "it is refused", func() bool { return errors.Is(try(t, client), etcd.ErrRefused) })
		refusesBoth(t, try(t, client), a, b)
	})
}

func TestThereIsNoFailoverToAnotherCluster(t *testing.T) {
	withTwoClusters(t, func(t *testing.T, first, second *fakeCluster) {
		a, b := newMember(t, first), newMember(t, nil)
		client := clientOf(t, a, b)
		check.NoError(t, try(t, client))
		a.cluster.Store(nil)
		b.cluster.Store(second)
		_, err := client.Txn(t.Context(), etcd.Txn{Then: []etcd.Op{etcd.Put("/holdfast/key", "x")}})
		refusesBoth(t, err, a, b)
		reply, err := clientOf(t, b).Txn(t.Context(), read())
		check.NoError(t, err)
		check.Same(t, "what the other cluster was sent", reply.Results[0].Value(), "")
	})
}

func TestARestoreMayLeaveMembersBehind(t *testing.T) {
	withTwoClusters(t, func(t *testing.T, old, restored *fakeCluster) {
		a, b := newMember(t, old), newMember(t, old)
		client := clientOf(t, a, b)
		check.NoError(t, try(t, client))
		a.cluster.Store(nil)
		b.cluster.Store(nil)
		check.Mentions(t, fmt.Sprint(try(t, client)), "no leader")
		b.cluster.Store(restored)
		check.NoError(t, try(t, client))

		a.cluster.Store(old)
		refusesBoth(t, client.Examine(t.Context()).TwoClusters, a, b)
	})
}

func TestAMemberThatLeavesItsClusterIsNoRestore(t *testing.T) {
	t.Parallel()
	first := &fakeCluster{ID: 1}
	a, b := newMember(t, first), newMember(t, nil)
	client := clientOf(t, a, b)
	check.NoError(t, try(t, client))
	a.cluster.Store(&fakeCluster{ID: 2})
	b.cluster.Store(first)
	testkit.Eventually(t, "it is refused", func() bool {
		reply, err := client.Txn(t.Context(), read())
		if err == nil {
			check.Same(t, "the cluster that serves it meanwhile", reply.Header.ClusterID, first.ID)
		}
		return err != nil
	})
	refusesBoth(t, try(t, client), a, b)
}

func TestAMemberThatHangsHoldsNothingUp(t *testing.T) {
	t.Parallel()
	cluster := &fakeCluster{ID: 1}
	hung := newMember(t, cluster)
	hung.gate.Lock()
	defer hung.gate.Unlock()
	cluster.Other = hung.url
	a := newMember(t, cluster)
	check.NoError(t, try(t, clientOf(t, hung, a)))

	// Once it has a cluster, a failover does not wait even for an endpoint that is not advertised.
	b, later := newMember(t, nil), newMember(t, nil)
	client := clientOf(t, a, later, b)
	check.NoError(t, try(t, client))
	later.gate.Lock()
	defer later.gate.Unlock()
	a.cluster.Store(nil)
	b.cluster.Store(cluster)
	check.NoError(t, try(t, client))
}

func TestATransactionIsOneRequestToTheMembersThatAreUp(t *testing.T) {
	t.Parallel()
	cluster := &fakeCluster{ID: 1}
	a, b, down := newMember(t, cluster), newMember(t, cluster), newMember(t, nil)
	client := clientOf(t, a, b, down)
	check.NoError(t, try(t, client))
	before := a.requests.Load() + b.requests.Load()
	for range 10 {
		client.ForgetWhenItAsked()
		check.NoError(t, try(t, client))
	}
	testkit.Eventually(t, "the member that is down has been asked each time", func() bool { return down.requests.Load() == 11 })
	check.Same(t, "the requests", a.requests.Load()+b.requests.Load()-before, 10)
}

func TestExamineNamesVersionsThatAreNotSupported(t *testing.T) {
	t.Parallel()
	for version, supported := range map[string]bool{
		"3.3.27": false, "3.4.3": false, "3.4.21": false, "3.4.22": true, "3.5.0": false, "3.5.6": false,
		"3.5.7": true, "3.5.10": true, "3.6.0-rc.1": true, "4.0.0": true, "not_decided": false,
	} {
		m := newMember(t, &fakeCluster{Version: version})
		health := clientOf(t, m).Examine(t.Context())
		check.Same(t, version+" is supported", len(health.Versions) == 0, supported)
		if !supported {
			check.Mentions(t, health.Versions[0].Error(), m.url, version)
		}
	}
}
