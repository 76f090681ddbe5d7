package fleet

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/ipc"
)

// keys is the prefix under which a fleet lives in etcd. Conditions compare values
// and never revisions, which repeat after a restore. Given "", a method returns
// what all the keys of its kind begin with.
type keys string

// claim is the key of a claimValue. The host that it names holds the ID.
func (k keys) claim(id string) string { return string(k) + "ids/" + id }

// listing is an empty key for each claim of a host, which can thus find its own
// claims without reading everyone's.
func (k keys) listing(host, id string) string { return string(k) + "held/" + host + "/" + id }

// host is the key of a hostValue, the name's record, which binds a name to a state directory.
func (k keys) host(name string) string { return string(k) + "hosts/" + name }

// epoch is the key of an epochValue.
func (k keys) epoch(name string) string { return string(k) + "epochs/" + name }

// fence is the key of a fenceValue, the mark that is there while a fence command
// runs against the host.
func (k keys) fence(name string) string { return string(k) + "fences/" + name }

// awaited exists while a host has yet to re-assert its claims after a restore.
// Its value names the freeze. No ID can be claimed while any such key exists.
func (k keys) awaited(name string) string { return string(k) + "awaited/" + name }

// oldHostsBar exists while any service has homes. A host of the first release, which would start an ID
// anywhere, takes it for a freeze and claims nothing. Later ones do not count it as an awaited host.
func (k keys) oldHostsBar() string { return k.awaited("") }

// memory is the key of a memoryValue, and resident an empty key that lists that under its Host.
func (k keys) memory(id string) string         { return string(k) + "known/" + id }
func (k keys) resident(host, id string) string { return string(k) + "at/" + host + "/" + id }

// disabled is an empty key that lists an ID whose memory says so.
func (k keys) disabled(id string) string { return string(k) + "disabled/" + id }

// tombstone has the generation in which an ID that has been forgotten last changed hosts. Without
// it, an earlier host would bring the ID back after a restore. It keeps nobody's name.
func (k keys) tombstone(id string) string { return string(k) + "gone/" + ident.Hash(id) }

// arrival is the key of an arrivalValue.
func (k keys) arrival(host, id string) string { return string(k) + "arrivals/" + host + "/" + id }

// service is the key of an entry on the roster, and lastListed gets a new value with each change to one.
func (k keys) service(name string) string { return string(k) + "services/" + name }
func (k keys) lastListed() string         { return string(k) + "listed" }

// forgotten exists from when a host is retired until it joins again. If it was only
// paused, it would otherwise take the loss of its record for a restore.
func (k keys) forgotten(host string) string { return string(k) + "forgotten/" + host }

// profile is the key of a profileValue.
func (k keys) profile(host string) string { return string(k) + "profiles/" + host }

// cordon exists while a host takes no new IDs.
func (k keys) cordon(host string) string { return string(k) + "cordons/" + host }

// lastRelease gets a new value whenever an obstacle to a claim may have gone, so that
// standbys need read their IDs only when it has changed.
func (k keys) lastRelease() string { return string(k) + "freed" }

// base is added to the revision of a claim to give its generation. It only rises.
func (k keys) base() string { return string(k) + "base" }

const formatVersion = 1

// version begins every value, in etcd and on disk.
type version struct {
	Version int `json:"version"`
}

func thisVersion() version    { return version{formatVersion} }
func (v version) known() bool { return v.Version == formatVersion }

type claimValue struct {
	version
	Host string `json:"host"`
	// Nonce belongs to one life. A delete compares it, so a late delete cannot remove a newer claim.
	Nonce string    `json:"nonce"`
	Since time.Time `json:"since"`
}

type hostValue struct {
	version
	// Token is that of the directory's identity, and Serial counts its joins.
	Token  string `json:"token"`
	Serial uint64 `json:"serial"`
	Place
	Gateway   string       `json:"gateway,omitempty"`
	Heartbeat ipc.Duration `json:"heartbeat,omitempty"`
	// Freed says who fenced it or attested, if it has not joined since.
	Freed string `json:"freed,omitempty"`
	// Protocol is 0 for a host of the first release, which knows of claims alone.
	Protocol int `json:"protocol,omitempty"`
	// Nonce makes the record a new one after a join that could not raise Serial.
	Nonce string `json:"nonce,omitempty"`
}

// protocol is that of a host which heeds the roster and the memories.
const protocol = 2

// epochValue is compared and replaced by each write of its host. So of all that
// a host has sent at most one request can still be applied, and once it has
// joined again, none. It is also the host's heartbeat.
type epochValue struct {
	version
	// Serial is the host's, or 0 if another host has voided the epoch with a Nonce.
	Serial uint64    `json:"serial"`
	Writes uint64    `json:"writes"`
	Time   time.Time `json:"time,omitzero"`
	Nonce  string    `json:"nonce,omitempty"`
}

type fenceValue struct {
	version
	By    string `json:"by"`
	Nonce string `json:"nonce"`
}

type versioned interface{ known() bool }

func encode[T versioned](value T) string {
	text, _ := json.Marshal(value) // No value has a field that can fail.
	return string(text)
}

// decode returns the zero value for text that is damaged or of another version. The
// method known is false of that value.
func decode[T versioned](text string) (value T) {
	if json.Unmarshal([]byte(text), &value) != nil || !value.known() {
		return *new(T)
	}
	return value
}

func parseBase(text string) (uint64, error) {
	base, err := strconv.ParseUint("0"+text, 10, 63)
	if err != nil {
		return 0, fmt.Errorf("the key base in etcd is %.40q: set it to a number above every generation", text)
	}
	return base, nil
}

// The batches stay within etcd's default limit of 128 ops, which counts nested ones too.
const (
	writeBatch = 32
	readBatch  = 120
	pageSize   = 1000
)

// view is a fleet as one set of settings reaches it. It never changes.
type view struct {
	Settings
	keys keys
}

// read runs ops in batches, so more than readBatch of them may see different revisions.
func (v *view) read(ctx context.Context, ops ...etcd.Op) (results []etcd.Result, err error) {
	for batch := range slices.Chunk(ops, readBatch) {
		reply, err := v.Store.Txn(ctx, etcd.Txn{Then: batch})
		if err != nil {
			return nil, err
		}
		results = append(results, reply.Results...)
	}
	return results, nil
}

// list reads the keys under prefix in pages, and returns what follows it in each.
func (v *view) list(ctx context.Context, prefix string) (names []string, err error) {
	after := ""
	for {
		page, err := v.read(ctx, etcd.Page(prefix, after, pageSize))
		if err != nil {
			return nil, err
		}
		for _, pair := range page[0].Range.Pairs {
			after = strings.TrimPrefix(string(pair.Key), prefix)
			names = append(names, after)
		}
		if !page[0].Range.More {
			return names, nil
		}
	}
}

// values reads the key of each name. One that is absent is "".
func (v *view) values(ctx context.Context, key func(string) string, names []string) (map[string]string, error) {
	ops := make([]etcd.Op, len(names))
	for i, name := range names {
		ops[i] = etcd.Get(key(name))
	}
	results, err := v.read(ctx, ops...)
	values := make(map[string]string, len(results))
	for i, result := range results {
		values[names[i]] = result.Value()
	}
	return values, err
}
