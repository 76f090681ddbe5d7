// Package fakeetcd is an etcd in memory, behind a network that delays, loses,
// repeats and reorders. A test holds it against a real one.
package fakeetcd

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/holdfast/holdfast/internal/fleet/etcd"
)

// Snapshot is all that an etcd has.
type Snapshot struct {
	revision int64
	pairs    map[string]etcd.Pair
}

// Etcd is a Store that never fails, unless it is full. The zero Etcd is empty.
type Etcd struct {
	// Changed, if set, is told of each key that is written, or with "" deleted, also by a Restore.
	// It is called with the Etcd locked.
	Changed func(key, before, after string)

	mu       sync.Mutex
	state    Snapshot
	full     bool
	requests int
}

// Txn implements etcd.Store.
func (e *Etcd) Txn(_ context.Context, txn etcd.Txn) (etcd.Reply, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.requests++
	if e.full && puts(txn) {
		return etcd.Reply{}, etcd.ErrFull
	}
	if !fits(txn, 128) {
		return etcd.Reply{}, errors.New("too many operations in txn request")
	}
	if e.state.pairs == nil {
		e.state = Snapshot{1, map[string]etcd.Pair{}}
	}
	path := map[*etcd.Txn]bool{}
	e.choose(&txn, path)
	reply := e.apply(&txn, path, e.state.revision+1)
	reply.Header.Revision = e.state.revision
	return *reply, nil
}

func puts(txn etcd.Txn) bool {
	return slices.ContainsFunc(slices.Concat(txn.Then, txn.Else), func(op etcd.Op) bool { return op.Put != nil || op.Txn != nil && puts(*op.Txn) })
}

func fits(txn etcd.Txn, limit int) bool {
	limit -= max(len(txn.If), len(txn.Then), len(txn.Else))
	return limit >= 0 && !slices.ContainsFunc(slices.Concat(txn.Then, txn.Else), func(op etcd.Op) bool { return op.Txn != nil && !fits(*op.Txn, limit) })
}

// choose settles every condition before any op runs.
func (e *Etcd) choose(txn *etcd.Txn, path map[*etcd.Txn]bool) {
	path[txn] = !slices.ContainsFunc(txn.If, func(c etcd.Condition) bool {
		found := e.find(c.Key, c.End)
		if c.Target == "CREATE" {
			return len(found) > 0
		}
		return len(found) == 0 || string(found[0].Value) != string(c.Value)
	})
	for _, op := range slices.Concat(txn.Then, txn.Else) {
		if op.Txn != nil {
			e.choose(op.Txn, path)
		}
	}
}

func (e *Etcd) find(key, end []byte) (found []etcd.Pair) {
	if pair, ok := e.state.pairs[string(key)]; end == nil && ok {
		return []etcd.Pair{pair}
	} else if end == nil {
		return nil
	}
	for name, pair := range e.state.pairs {
		if string(key) <= name && name < string(end) {
			found = append(found, pair)
		}
	}
	slices.SortFunc(found, func(a, b etcd.Pair) int { return slices.Compare(a.Key, b.Key) })
	return found
}

func (e *Etcd) apply(txn *etcd.Txn, path map[*etcd.Txn]bool, revision int64) *etcd.Reply {
	reply, ops := &etcd.Reply{Succeeded: path[txn]}, txn.Else
	if reply.Succeeded {
		ops = txn.Then
	}
	for _, op := range ops {
		var result etcd.Result
		switch {
		case op.Txn != nil:
			result.Txn = e.apply(op.Txn, path, revision)
		case op.Range != nil:
			result.Range = e.read(*op.Range)
		case op.Put != nil:
			result.Put = &struct{}{}
			e.write(string(op.Put.Key), &etcd.Pair{Key: op.Put.Key, Value: op.Put.Value, Modified: revision}, revision)
		default:
			result.Delete = &struct{}{}
			e.write(string(op.Delete.Key), nil, revision)
		}
		reply.Results = append(reply.Results, result)
	}
	return reply
}

func (e *Etcd) read(asked etcd.Range) *etcd.Found {
	found := &etcd.Found{Pairs: e.find(asked.Key, asked.End)}
	found.Count = len(found.Pairs)
	found.Pairs = slices.DeleteFunc(found.Pairs, func(pair etcd.Pair) bool {
		return asked.CountOnly || pair.Modified > cmp.Or(asked.MaxModified, pair.Modified)
	})
	if found.More = asked.Limit > 0 && int64(len(found.Pairs)) > asked.Limit; found.More {
		found.Pairs = found.Pairs[:asked.Limit]
	}
	return found
}

func (e *Etcd) write(key string, pair *etcd.Pair, revision int64) {
	before, existed := e.state.pairs[key]
	if pair == nil && !existed {
		return
	}
	delete(e.state.pairs, key)
	if e.state.revision = revision; pair != nil {
		e.state.pairs[key] = *pair
	}
	if e.Changed != nil {
		e.Changed(key, string(before.Value), string(e.state.pairs[key].Value))
	}
}

// Fill sets whether it is at its quota, where it refuses every put.
func (e *Etcd) Fill(full bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.full = full
}

// Requests counts the transactions so far.
func (e *Etcd) Requests() int {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.requests
}

// Backup takes a snapshot.
func (e *Etcd) Backup() Snapshot {
	e.mu.Lock()
	defer e.mu.Unlock()
	return Snapshot{e.state.revision, maps.Clone(e.state.pairs)}
}

// Restore goes back to a snapshot, so revisions repeat.
func (e *Etcd) Restore(from Snapshot) {
	e.mu.Lock()
	defer e.mu.Unlock()
	before := e.state.pairs
	e.state = Snapshot{from.revision, maps.Clone(from.pairs)}
	keys := slices.AppendSeq(slices.Collect(maps.Keys(before)), maps.Keys(from.pairs))
	slices.Sort(keys)
	for _, key := range slices.Compact(keys) {
		if was, is := string(before[key].Value), string(from.pairs[key].Value); was != is && e.Changed != nil {
			e.Changed(key, was, is)
		}
	}
}

// Link is one host's way to a Store. The zero values of its faults are none.
type Link struct {
	To etcd.Store
	// Random decides the faults, and Late is how long a request may be held up.
	Random *rand.Rand
	Late   time.Duration
	// InFlight counts the requests that may yet land.
	InFlight *sync.WaitGroup

	mu    sync.Mutex
	cut   bool
	flaky int
}

// Set cuts or mends the link, and sets the percentage of requests that meet a fault.
func (l *Link) Set(cut bool, flaky int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cut, l.flaky = cut, flaky
}

var errLost = errors.New("no answer")

// Txn implements etcd.Store.
func (l *Link) Txn(ctx context.Context, txn etcd.Txn) (etcd.Reply, error) {
	const lost, unanswered, late, repeated, sound = 0, 1, 2, 3, 4
	l.mu.Lock()
	fate, there, back, delay := sound, time.Millisecond, time.Millisecond, time.Duration(0)
	if l.flaky > 0 {
		there, back, delay = l.upTo(100*time.Millisecond), l.upTo(100*time.Millisecond), l.upTo(l.Late)
		if l.Random.IntN(100) < l.flaky {
			fate = l.Random.IntN(sound)
		}
	}
	if l.cut {
		fate = lost
	}
	l.mu.Unlock()
	if fate == late || fate == repeated {
		l.InFlight.Go(func() {
			time.Sleep(delay)
			_, _ = l.To.Txn(context.Background(), txn) // nobody listens any more
		})
	}
	time.Sleep(there)
	reply, err := etcd.Reply{}, ctx.Err()
	if fate != lost && fate != late && err == nil {
		reply, err = l.To.Txn(ctx, txn)
	}
	if time.Sleep(back); fate <= late {
		time.Sleep(500 * time.Millisecond)
		return etcd.Reply{}, errLost
	}
	return reply, err
}

func (l *Link) upTo(limit time.Duration) time.Duration {
	return time.Duration(l.Random.Int64N(int64(limit)))
}
