package fleet

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"strconv"
	"time"

	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/ipc"
)

// A survey tells the fleet what this host has of some services: once when each comes
// on the roster, and again after a restore of etcd, which has lost the latest homes.

// Account is what a host's own records say of an ID.
type Account struct {
	ID string
	// Host is where the fleet had the ID as of Generation. It is "" if the ID ran here
	// before the fleet kept any memory of it.
	Host string
	// Generation is 0 if it had the scope host, whose generations say nothing of another host's.
	Generation uint64
	// Late is true if it runs, and ClaimLate has been called for it.
	Late  bool
	Ready bool
	// Disabled is set if the ID was disabled here before it was the fleet's.
	Disabled *ipc.Disabled
}

// merged returns the memory of an ID once a host's account is taken into it. While its service is in
// force and etcd has lost nothing, an account can only fill a gap: a home changes under a claim.
func (a Account) merged(f facts, restored bool) Memory {
	memory := f.memory
	memory.Disabled = cmp.Or(memory.Disabled, a.Disabled)
	host := cmp.Or(a.Host, f.me)
	heldByAnother := f.holder != "" && f.holder != f.me
	mayReplace := restored && a.Host != "" || f.service.Pending && !heldByAnother
	switch {
	case memory.Host == "" && a.Host != "" && !restored:
		// The fleet did know of it, so it has been removed or pruned since.
	case memory.Host == "" || mayReplace && a.Generation > memory.Generation:
		if host != memory.Host {
			memory.Host, memory.Directory, memory.Expected = host, "", false
		}
		if host == f.me {
			memory.Directory = f.directory
		}
		memory.Generation = a.Generation
		memory.Ready = memory.Ready || a.Ready
	case a.Generation == memory.Generation || a.Host == "":
		memory.Ready = memory.Ready || a.Ready
	}
	return memory
}

// beginSurvey starts one if an entry is yet to be heeded, or a freeze awaits this host, unless one is under way.
func (s *session) beginSurvey(ctx context.Context) {
	due, round := map[string]uint64{}, s.round
	var restored bool
	var survey Survey
	s.update(func() {
		restored = round != "" && round != s.surveyedRound
		for name, e := range s.roster.Entries {
			if e.listed() && (restored || s.roster.Heeded[name] != e.Serial) {
				due[name] = e.Serial
			}
		}
		if !s.surveying && (restored || len(due) > 0) {
			s.surveying = true
			survey = s.local.Survey
		}
	})
	if survey == nil {
		return
	}
	s.work.Go(func() {
		var err error
		for failures := 0; len(due) > 0 && ctx.Err() == nil; failures++ {
			if err = s.survey(ctx, s.view, survey, due, restored); err == nil {
				break
			}
			if failures == 0 && ctx.Err() == nil {
				s.emit(ipc.Event{Type: "warning", Detail: fmt.Sprintf("cannot yet tell the fleet of this host's IDs: %v", err)})
			}
			_ = sleep.For(ctx, time.Second) // The loop ends with ctx.
		}
		s.update(func() {
			s.surveying = false
			s.rosterDue = true
			if ctx.Err() != nil {
				return
			}
			heeded := map[string]uint64{}
			maps.Copy(heeded, s.roster.Heeded)
			maps.Copy(heeded, due)
			s.roster.Heeded = heeded
			s.surveyedRound = round
		})
		signal(s.wake)
	})
}

func (m *Member) survey(ctx context.Context, v *view, walk Survey, due map[string]uint64, restored bool) error {
	var batch []Account
	flush := func() error {
		full := batch
		batch = nil
		return m.tell(ctx, v, full, restored)
	}
	tell := func(a Account) error {
		batch = append(batch, a)
		if len(batch) < writeBatch {
			return nil
		}
		return flush()
	}
	var late []Account
	err := walk(ctx, func(id string) bool { return due[serviceOf(id)] != 0 }, func(a Account) error {
		if a.Late && !restored {
			late = append(late, a)
			return nil
		}
		return tell(a)
	})
	if err != nil {
		return err
	}
	// Until what runs here is claimed, another host could still claim it. In a freeze none can.
	m.waitUntil(ctx, func() bool { return restored || !m.anyLateUndecided() })
	for _, a := range late {
		if err := tell(a); err != nil {
			return err
		}
	}
	return cmp.Or(flush(), ctx.Err())
}

// tell takes a batch of accounts into the fleet's memory, but for those of IDs that it has since forgotten.
func (m *Member) tell(ctx context.Context, v *view, accounts []Account, restored bool) error {
	ids := make([]string, len(accounts))
	for i, a := range accounts {
		ids[i] = a.ID
	}
	tombstones, err := v.values(ctx, v.keys.tombstone, ids)
	if err != nil {
		return err
	}
	heeded := locked(m, func() map[string]uint64 { return m.roster.Heeded })
	var edits []*edit
	for _, a := range accounts {
		if gone, err := strconv.ParseUint(tombstones[a.ID], 10, 64); err == nil && a.Generation <= gone && !a.Late {
			continue
		}
		edits = append(edits, &edit{id: a.ID, skipsUnreadable: true, change: func(f facts, held bool) (Memory, error) {
			if a.Late && held {
				// What runs is later than any other account.
				a.Generation = max(m.lateGeneration(a.ID), f.memory.Generation)
			}
			// If the service is new to this host and to the fleet, its records are from an earlier fleet.
			memory := a.merged(f, restored || f.service.Pending && heeded[serviceOf(a.ID)] == 0)
			m.warnOfStrayData(a, f, memory)
			return memory, nil
		}})
	}
	return m.amend(ctx, edits...)
}

// warnOfStrayData is for an ID that has run on two hosts with the scope host, only one of which can be its home.
func (m *Member) warnOfStrayData(a Account, f facts, merged Memory) {
	if other := f.memory.Host; f.service.Local && a.Host == "" && a.Generation == 0 && other != "" && other != f.me {
		m.emit(ipc.Event{Type: "warning", ID: a.ID, Detail: fmt.Sprintf("it has run both here and on host %q, and its home is now %q", other, merged.Host)})
	}
}
