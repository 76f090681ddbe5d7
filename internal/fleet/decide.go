package fleet

import (
	"slices"
	"time"
)

// admission is whether a state directory may go by a name.
type admission string

const (
	admitted admission = "it may"
	// afterSilence is for what a reboot and a cloned disk have in common.
	afterSilence   admission = "it may, unless the name's heartbeat goes on"
	otherDirectory admission = "another state directory has that name"
	otherCopy      admission = "another copy of this state directory has that name"
)

// admit decides on a directory, given the name's record and its number of claims.
// To admit one is to believe what it says about the ends of those claims.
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
	return admitted // the directory's lock keeps its daemon single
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
	// asked: the key may exist, and nothing runs under it yet.
	asked standing = "asked"
	// held: something may run under it.
	held standing = "held"
	// taken: something may run, and etcd has the ID as another's, or as freed.
	taken standing = "taken"
	// ended: the supervisor has released it, and etcd has yet to hear.
	ended standing = "ended"
)

// sighting is what a host that has just joined finds at the key of a claim.
type sighting string

const (
	noKey      sighting = "no key"
	sameClaim  sighting = "the same claim"
	olderClaim sighting = "another claim of this host"
	otherHost  sighting = "a claim of another host"
	// doubtfulHost may have released it since the backup was made.
	doubtfulHost sighting = "a claim of a host that is awaited"
)

func sight(stored, ours, name string, awaited []string) sighting {
	switch holder := decode[claimValue](stored).Host; {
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
	leave    remedy = "leave it"
	reassert remedy = "write the claim again"
	adopt    remedy = "take the key's claim for ours"
	giveUp   remedy = "stop what runs"
	lookSoon remedy = "look again soon"
)

// reconcile decides on one claim. Freed is true if the host was fenced or attested meanwhile.
func reconcile(ours standing, seen sighting, freed bool) remedy {
	switch {
	case seen == sameClaim:
		return leave
	case ours == ended && seen == olderClaim:
		return adopt // a release is about all of the ID on this host
	case ours == ended, ours == asked:
		return leave
	case seen == olderClaim:
		return reassert // a fence may be about to delete the older one
	case ours == taken:
		return leave
	case seen == noKey && !freed:
		return reassert
	case seen == doubtfulHost:
		return lookSoon
	}
	return giveUp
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

// add keeps enough beats to look back for span. One that comes early, after a
// join, is not counted: this clock may be slow, but never fast.
func (b beats) add(revision int64, now time.Time, span time.Duration) beats {
	if now.Sub(b.last) < b.every {
		return b
	}
	kept := max(1024, int(span/b.every)+2)
	return beats{append(b.revisions[max(0, len(b.revisions)-kept):], revision), b.every, now}
}

// before returns a revision that is at least d old, or 0.
func (b beats) before(d time.Duration) int64 {
	if at := len(b.revisions) - 1 - int((d+b.every-1)/b.every); at >= 0 {
		return b.revisions[at]
	}
	return 0
}

// silent reports on a host whose epoch was written at a revision and a time. Only
// where its own beats cannot tell does it go by the two clocks, so it is fit for
// reports alone.
func (b beats) silent(revision int64, written, now time.Time, silence time.Duration) bool {
	if old := b.before(silence); old != 0 {
		return revision < old
	}
	return (len(b.revisions) == 0 || revision < b.revisions[0]) && now.Sub(written) > silence
}
