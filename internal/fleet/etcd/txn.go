// Package etcd is as much of a client of etcd's JSON gateway as a fleet needs.
//
// The gateway ignores a field that it does not know, so a misspelt condition is
// no condition. Requests are therefore built only from the types in this file,
// which a test holds against a real etcd.
package etcd

import (
	"context"
	"errors"
)

// Store runs transactions. After an error the transaction may have been applied,
// or may be at any later time, and more than once.
type Store interface {
	Txn(context.Context, Txn) (Reply, error)
}

// These errors are lasting, so trying again at once does not help.
var (
	ErrFull    = errors.New("etcd is at its quota: compact its history, defragment it and disarm its alarm")
	ErrRefused = errors.New("etcd refuses this host")
	// ErrCompacted answers a read of a revision that is no longer kept.
	ErrCompacted = errors.New("the revision has been compacted")
)

// Txn runs Then if every condition holds, and otherwise Else, all in one step.
// Its conditions, and those of any Txn within it, see the state before that step.
// By default etcd allows 128 items in a list.
type Txn struct {
	If   []Condition `json:"compare,omitempty"`
	Then []Op        `json:"success,omitempty"`
	Else []Op        `json:"failure,omitempty"`
}

// Condition compares a key's value, or asks that there be no key in a range.
type Condition struct {
	Key    []byte `json:"key"`
	End    []byte `json:"range_end,omitempty"`
	Target string `json:"target"`
	Result string `json:"result"`
	Value  []byte `json:"value,omitempty"`
	// Created is "0" to ask that there be no key, and otherwise empty.
	Created string `json:"create_revision,omitempty"`
}

// Is holds if key has this value, or for "" if there is no such key.
func Is(key, value string) Condition {
	if value == "" {
		return Condition{Key: []byte(key), Target: "CREATE", Result: "EQUAL", Created: "0"}
	}
	return Condition{Key: []byte(key), Target: "VALUE", Result: "EQUAL", Value: []byte(value)}
}

// NoneUnder holds if no key is under prefix. Here and below, the key that is the prefix itself is not under it.
func NoneUnder(prefix string) Condition {
	none := Is(prefix+"\x00", "")
	none.End = end(prefix)
	return none
}

// end is the first key after those that begin with prefix, whose last byte is not 0xff.
func end(prefix string) []byte {
	key := []byte(prefix)
	key[len(key)-1]++
	return key
}

// Op has exactly one field set.
type Op struct {
	Range  *Range `json:"request_range,omitempty"`
	Put    *Pair  `json:"request_put,omitempty"`
	Delete *Pair  `json:"request_delete_range,omitempty"`
	Txn    *Txn   `json:"request_txn,omitempty"`
}

// Range reads a key, or the keys from it up to End, in order.
type Range struct {
	Key       []byte `json:"key"`
	End       []byte `json:"range_end,omitempty"`
	Limit     int64  `json:"limit,omitempty,string"`
	CountOnly bool   `json:"count_only,omitempty"`
	// MaxModified leaves out keys that were written after that revision.
	MaxModified int64 `json:"max_mod_revision,omitempty,string"`
	// At, unless it is 0, is the past revision to read.
	At int64 `json:"revision,omitempty,string"`
}

// Pair is a key and its value. Modified, in a reply, is the revision that wrote it.
type Pair struct {
	Key      []byte `json:"key"`
	Value    []byte `json:"value,omitempty"`
	Modified int64  `json:"mod_revision,omitempty,string"`
}

// Get reads one key.
func Get(key string) Op { return Op{Range: &Range{Key: []byte(key)}} }

// Page reads up to limit keys under prefix, or all for 0, that follow prefix+after.
func Page(prefix, after string, limit int) Op {
	return Op{Range: &Range{Key: []byte(prefix + after + "\x00"), End: end(prefix), Limit: int64(limit)}}
}

// Count counts the keys under prefix.
func Count(prefix string) Op {
	return Op{Range: &Range{Key: []byte(prefix + "\x00"), End: end(prefix), CountOnly: true}}
}

// Put writes a key.
func Put(key, value string) Op { return Op{Put: &Pair{Key: []byte(key), Value: []byte(value)}} }

// Delete removes a key, if it exists.
func Delete(key string) Op { return Op{Delete: &Pair{Key: []byte(key)}} }

// When runs ops only if condition holds.
func When(condition Condition, ops ...Op) Op {
	return Op{Txn: &Txn{If: []Condition{condition}, Then: ops}}
}

// Reply has a result for each op of the branch that ran.
type Reply struct {
	Header struct {
		Revision  int64  `json:"revision,string"`
		ClusterID uint64 `json:"cluster_id,string"`
	} `json:"header"`
	// Succeeded is true if the conditions held. etcd leaves it out when it is false.
	Succeeded bool     `json:"succeeded"`
	Results   []Result `json:"responses"`
}

// Result has the field of its op set.
type Result struct {
	Range  *Found    `json:"response_range"`
	Put    *struct{} `json:"response_put"`
	Delete *struct{} `json:"response_delete_range"`
	Txn    *Reply    `json:"response_txn"`
}

// Found is what a Range read. More is true if its limit cut it short.
type Found struct {
	Pairs []Pair `json:"kvs"`
	More  bool   `json:"more"`
	Count int    `json:"count,string"`
}

// Pair returns the one that a Get found, or the zero Pair.
func (r Result) Pair() Pair {
	if len(r.Range.Pairs) == 0 {
		return Pair{}
	}
	return r.Range.Pairs[0]
}

// Value is what a Get found, or "".
func (r Result) Value() string { return string(r.Pair().Value) }

// answers reports whether r has the shape of a reply to txn. Anything else, such
// as a proxy's "{}", must not pass for "no such key".
func (r *Reply) answers(txn *Txn) bool {
	ops := txn.Else
	if r.Succeeded {
		ops = txn.Then
	}
	if len(ops) != len(r.Results) || !r.Succeeded && len(txn.If) == 0 {
		return false
	}
	for i, op := range ops {
		got := r.Results[i]
		if (op.Range == nil) != (got.Range == nil) || (op.Put == nil) != (got.Put == nil) || (op.Delete == nil) != (got.Delete == nil) ||
			(op.Txn == nil) != (got.Txn == nil) || op.Txn != nil && !got.Txn.answers(op.Txn) {
			return false
		}
	}
	return true
}
