package fleet

import (
	"slices"
	"time"
)

// admission is whether a state directory may go by a name.
type admission string

const (
	admitted admission = "it may"
	// afterSilence is for a directory that has either been through a reboot or been
	// cloned. Only the name's heartbeat can tell which.
	afterSilence   admission = "it may, unless the name's heartbeat goes on"
	otherDirectory admission = "another state directory has that name"
	otherCopy      admission = "another copy of this state directory has that name"
)

// admit decides on a directory, given the name's record and its number of claims.
// An admitted directory releases each of those claims that it sees no process for,
// so admitting a copy would free IDs that still run on the original.
func admit(me Identity, here Place, stored string, claims int) admission {
	record := decode[hostValue](stored)
	switch {
	case record.Freed != "" && claims == 0:
		return admitted
	case me.Copy:
		return otherCopy
	case stored == "" && claims == 0:
		return admitted
	case record.Token != me.Token:
		return otherDirectory
	case record.Serial > me.Serial, record.Inode != here.Inode, record.Boot != here.Boot && record.Machine != here.Machine:
		return otherCopy
	case record.Boot != here.Boot, record.Device != here.Device:
		return afterSilence
	}
	return admitted // It is the same directory, whose lock allows only one daemon.
}

// lateWrites is how often the requests of a dead daemon can still change its
// epoch: one commit, and after it one join. Any further write would have to
// compare a value that one of those two has left, which that daemon never saw.
const lateWrites = 2

// probation watches the epoch of a name that a directory wants back. It only
// reads, so a clone cannot disturb the host that it was copied from.
type probation struct {
	// epoch is the last one that was seen, and seenAt is when it was first seen.
	epoch  string
	seenAt time.Time
	// writes counts the changes of the epoch that were made in this host's name.
	writes int
}

// next takes one more look. The directory is admitted once the epoch has stood
// still for the span silence, and is a copy once the epoch has changed more often
// than late requests can explain. How late those come makes no difference.
//
// While the host is awaited after a restore, no change counts, since etcd has
// gone back to values that a whole chain of repeated requests may compare. A live
// copy soon ends that state, by re-asserting its claims.
func (p probation) next(epoch string, awaited bool, now time.Time, silence time.Duration) (probation, admission) {
	voided := decode[epochValue](epoch).Serial == 0
	written := epoch != p.epoch && !voided
	switch {
	case p.seenAt.IsZero(), written && awaited:
		return probation{epoch: epoch, seenAt: now}, afterSilence
	case written && p.writes == lateWrites:
		return p, otherCopy
	case written:
		return probation{epoch: epoch, seenAt: now, writes: p.writes + 1}, afterSilence
	case now.Sub(p.seenAt) >= silence:
		return p, admitted
	}
	return p, afterSilence
}

// rolledBack reports whether etcd has lost a write of this host that it acknowledged.
func rolledBack(acknowledged epochValue, record hostValue, epoch epochValue) bool {
	return record.Serial < acknowledged.Serial || epoch.Serial == acknowledged.Serial && epoch.Writes < acknowledged.Writes
}

// standing is what a host knows of one of its claims.
type standing string

const (
	// An asked claim may have its key, and nothing runs under it yet.
	asked standing = "asked"
	// A held claim may have a process running under it.
	held standing = "held"
	// A taken claim may have a process too, but its key has gone to another host,
	// or was deleted by a fence or an attestation. That process must be stopped.
	taken standing = "taken"
	// A released claim has been given up by the supervisor, and its key is yet to be deleted.
	released standing = "released"
)

// sighting is what a host that has just joined finds at the key of a claim.
type sighting string

const (
	noKey      sighting = "no key"
	sameClaim  sighting = "the same claim"
	olderClaim sighting = "another claim of this host"
	otherHost  sighting = "a claim of another host"
	// doubtfulHost is a host that is awaited after a restore. It may have released
	// the claim since the backup was made, and will then delete it.
	doubtfulHost sighting = "a claim of a host that is awaited"
)

// sight compares the value stored at a key with this host's own claim on that ID.
func sight(stored, ours, name string, awaited []string) sighting {
	holder := decode[claimValue](stored).Host
	switch {
	case stored == "":
		return noKey
	case stored == ours:
		return sameClaim
	case holder == name:
		return olderClaim
	case slices.Contains(awaited, holder):
		return doubtfulHost
	}
	return otherHost
}

// remedy brings a claim and its key back into line.
type remedy string

const (
	leave     remedy = "leave it"
	reassert  remedy = "write the claim again"
	useStored remedy = "take the key's claim for ours"
	concede   remedy = "stop what runs"
	lookSoon  remedy = "look again soon"
)

// chooseRemedy decides on one claim. Freed is true if the host has been fenced or
// attested since it last compared its claims with etcd's.
func chooseRemedy(ours standing, seen sighting, freed bool) remedy {
	switch {
	case seen == sameClaim:
		return leave
	case ours == released && seen == olderClaim:
		return useStored // Nothing of the ID runs here, so the older claim is deleted too.
	case ours == released, ours == asked:
		return leave
	case seen == olderClaim:
		return reassert // A fence may be about to delete the older one.
	case ours == taken:
		return leave
	case seen == noKey && !freed:
		return reassert
	case seen == doubtfulHost:
		return lookSoon
	}
	return concede
}

// silentBeats is how many heartbeats a host misses before it is called silent.
const silentBeats = 5

// beats is the revisions of a host's own latest heartbeats, oldest first. They
// are its clock for the silence of others: one that needs no agreement on the
// time, and stands still while this host is paused, or etcd is away.
type beats struct {
	revisions []int64
	every     time.Duration
	last      time.Time
}

// add counts a heartbeat, and keeps enough of them to look back for span. One that
// comes early, as after a join, is left out, since a clock that ran fast would
// have a live host fenced.
func (b beats) add(revision int64, now time.Time, span time.Duration) beats {
	if now.Sub(b.last) < b.every {
		return b
	}
	kept := max(1024, int(span/b.every)+2)
	return beats{append(b.revisions[max(0, len(b.revisions)-kept):], revision), b.every, now}
}

// before returns a revision that is at least d old, or 0 if the beats do not reach so far back.
func (b beats) before(d time.Duration) int64 {
	if at := len(b.revisions) - 1 - int((d+b.every-1)/b.every); at >= 0 {
		return b.revisions[at]
	}
	return 0
}

// silent reports whether a host is silent, given the revision and the time at which
// its epoch was written. While there are too few beats to tell, it compares the two
// hosts' clocks. Those may disagree, so it must never decide on a fence.
func (b beats) silent(revision int64, written, now time.Time, silence time.Duration) bool {
	if old := b.before(silence); old != 0 {
		return revision < old
	}
	return (len(b.revisions) == 0 || revision < b.revisions[0]) && now.Sub(written) > silence
}
