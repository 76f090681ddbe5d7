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

// probation watches the heartbeat of a name that a directory wants back.
type probation struct {
	epoch        string
	began, moved time.Time
}

// next takes one more look. A request of an earlier boot may land late, so only
// a heartbeat that keeps going proves a copy.
func (p probation) next(epoch string, now time.Time, silence time.Duration) (probation, admission) {
	switch {
	case p.began.IsZero():
		return probation{epoch, now, now}, afterSilence
	case epoch != p.epoch && decode[epochValue](epoch).Serial != 0:
		if now.Sub(p.began) > silence && p.moved != p.began {
			return p, otherCopy
		}
		return probation{epoch, p.began, now}, afterSilence
	case now.Sub(p.moved) >= silence:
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
