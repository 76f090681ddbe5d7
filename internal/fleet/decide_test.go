package fleet

import (
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
)

func TestAdmit(t *testing.T) {
	me, here := Identity{Token: "mine", Serial: 5}, Place{"machine", "boot", 1, 2}
	record := func(change func(*hostValue)) string {
		value := hostValue{version: thisVersion(), Token: "mine", Serial: 5, Place: here}
		change(&value)
		return encode(value)
	}
	same := record(func(*hostValue) {})
	freed := record(func(h *hostValue) { h.Token, h.Freed = "other", "attested" })
	for _, row := range []struct {
		name, stored string
		claims       int
		seenCopy     bool
		want         admission
	}{
		{"a new name", "", 0, false, admitted},
		{"claims whose record is gone", "", 1, false, otherDirectory},
		{"a record that cannot be read", `{"version": 2, "token": "mine"}`, 0, false, otherDirectory},
		{"the next daemon", same, 3, false, admitted},
		{"its last join was lost", record(func(h *hostValue) { h.Serial = 4 }), 3, false, admitted},
		{"a container with a new host name", record(func(h *hostValue) { h.Machine = "other" }), 3, false, admitted},
		{"a second directory", record(func(h *hostValue) { h.Token = "other" }), 0, false, otherDirectory},
		{"a copy beside it", record(func(h *hostValue) { h.Inode = 3 }), 0, false, otherCopy},
		{"a copy has joined since", record(func(h *hostValue) { h.Serial = 6 }), 0, false, otherCopy},
		{"a clone with a new machine ID", record(func(h *hostValue) { h.Machine, h.Boot = "other", "other" }), 0, false, otherCopy},
		{"a reboot, or an exact clone", record(func(h *hostValue) { h.Boot = "other" }), 3, false, afterSilence},
		{"a remount, or a snapshot", record(func(h *hostValue) { h.Device = 3 }), 3, false, afterSilence},
		{"a known copy", same, 0, true, otherCopy},
		{"a known copy and an empty etcd", "", 0, true, otherCopy},
		{"a freed name", freed, 0, false, admitted},
		{"a freed name and a known copy", freed, 0, true, admitted},
		{"a freed name with a later claim", freed, 1, false, otherDirectory},
	} {
		me.Copy = row.seenCopy
		check.Same(t, row.name, admit(me, here, row.stored, row.claims), row.want)
	}
}

func TestProbation(t *testing.T) {
	// One look a second, with the writes that the epoch shows; 0 is an epoch that was voided.
	for name, row := range map[string]struct {
		looks []uint64
		want  admission
		// awaitedUntil is the second in which a freeze stops awaiting the host.
		awaitedUntil int
	}{
		"too soon":                 {looks: []uint64{1, 1, 1}, want: afterSilence},
		"silence":                  {looks: []uint64{1, 1, 1, 1}, want: admitted},
		"a late request":           {looks: []uint64{1, 1, 2, 2, 2}, want: afterSilence},
		"silence after it":         {looks: []uint64{1, 1, 2, 2, 2, 2}, want: admitted},
		"two, far apart":           {looks: []uint64{1, 1, 2, 2, 2, 3, 3, 3, 3}, want: admitted},
		"a fence meanwhile":        {looks: []uint64{1, 0, 0, 0}, want: admitted},
		"a fence after two":        {looks: []uint64{1, 2, 3, 0, 0, 0}, want: admitted},
		"a heartbeat":              {looks: []uint64{1, 2, 3, 4}, want: otherCopy},
		"a slow heartbeat":         {looks: []uint64{1, 1, 2, 2, 2, 3, 3, 3, 4}, want: otherCopy},
		"writes after a restore":   {looks: []uint64{1, 2, 3, 4, 5, 6}, awaitedUntil: 6, want: afterSilence},
		"a heartbeat that goes on": {looks: []uint64{1, 2, 3, 4, 5, 6}, awaitedUntil: 3, want: otherCopy},
	} {
		var p probation
		var got admission
		for second, writes := range row.looks {
			epoch := encode(epochValue{version: thisVersion(), Serial: min(writes, 1), Writes: writes})
			p, got = p.next(epoch, second < row.awaitedUntil, time.Unix(int64(second), 0), 3*time.Second)
		}
		check.Same(t, name, got, row.want)
	}
}

func TestRolledBack(t *testing.T) {
	last := epochValue{Serial: 5, Writes: 7}
	for name, row := range map[string]struct {
		acknowledged, epoch epochValue
		serial              uint64
		want                bool
	}{
		"a first join":            {epochValue{}, epochValue{}, 0, false},
		"nothing has changed":     {last, last, 5, false},
		"an answer was lost":      {last, epochValue{Serial: 5, Writes: 8}, 5, false},
		"that of a join was lost": {last, epochValue{Serial: 6}, 6, false},
		"a fence":                 {last, epochValue{}, 5, false},
		"an earlier write":        {last, epochValue{Serial: 5, Writes: 6}, 5, true},
		"an earlier join":         {last, epochValue{Serial: 4, Writes: 9}, 4, true},
		"an empty etcd":           {last, epochValue{}, 0, true},
	} {
		check.Same(t, name, rolledBack(row.acknowledged, hostValue{Serial: row.serial}, row.epoch), row.want)
	}
}

func TestChooseRemedy(t *testing.T) {
	of := func(host, nonce string) string {
		return encode(claimValue{version: thisVersion(), Host: host, Nonce: nonce})
	}
	stored := []string{"", of("a", "now"), of("a", "before"), of("b", "x"), of("awaited", "x"), "damaged"}
	for ours, row := range map[standing][2][6]remedy{ // as usual, and after a fence
		asked:    {{leave, leave, leave, leave, leave, leave}, {leave, leave, leave, leave, leave, leave}},
		held:     {{reassert, leave, reassert, concede, lookSoon, concede}, {concede, leave, reassert, concede, lookSoon, concede}},
		taken:    {{leave, leave, reassert, leave, leave, leave}, {leave, leave, reassert, leave, leave, leave}},
		released: {{leave, leave, useStored, leave, leave, leave}, {leave, leave, useStored, leave, leave, leave}},
	} {
		for freed, wants := range row {
			for i, want := range wants {
				seen := sight(stored[i], of("a", "now"), "a", []string{"awaited"})
				check.Same(t, string(ours)+" with "+string(seen), chooseRemedy(ours, seen, freed == 1), want)
			}
		}
	}
}

func TestBeatsAreAClockThatIsNeverFast(t *testing.T) {
	at := func(second int64) time.Time { return time.Unix(1000+second, 0) }
	clock := beats{every: time.Second}
	check.Same(t, "silent by the clocks alone", clock.silent(5, at(-9), at(0), 2*time.Second), true)
	check.Same(t, "alive by the clocks alone", clock.silent(5, at(-1), at(0), 2*time.Second), false)
	clock = clock.add(10, at(0), 0).add(11, at(0), 0).add(12, at(0), 0)
	check.Same(t, "the past after a burst", clock.before(time.Second), 0)
	check.Same(t, "a slow clock that has written since", clock.silent(11, at(-9), at(0), 2*time.Second), false)
	clock = clock.add(20, at(3600), 0)
	check.Same(t, "the past after a pause", clock.before(2*time.Second), 0)
	clock = clock.add(30, at(3601), 0)
	check.Same(t, "the past", clock.before(1500*time.Millisecond), 10)
	check.Same(t, "a fast clock that has not written", clock.silent(9, at(9999), at(3601), 2*time.Second), true)
}
