package fleet

import (
	"cmp"
	"context"
	"fmt"
	"maps"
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
	// Generation is 0 for a dormant ID and 1 for a live one if it had the scope host,
	// whose generations say nothing of another host's.
	Generation uint64
	Ready      bool
	// Disabled is set if the ID was disabled here before it was the fleet's.
	Disabled *ipc.Disabled
}

// merged returns the memory of an ID once a host's account is taken into it.
func (a Account) merged(f facts, restored bool) Memory {
	memory := f.memory
	memory.Disabled = cmp.Or(memory.Disabled, a.Disabled)
	switch {
	case memory.Host == "" && a.Host != "" && !restored:
		// The fleet did know of it, so it has been removed or pruned since.
	case memory.Host == "" || a.Generation > memory.Generation:
		memory.Expected = memory.Expected && memory.Host == a.Host
		memory.Host, memory.Generation = cmp.Or(a.Host, f.me), a.Generation
		memory.Ready = memory.Ready || a.Ready
	case a.Generation == memory.Generation:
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
			if err = s.survey(ctx, survey, due, restored); err == nil {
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

func (m *Member) survey(ctx context.Context, walk Survey, due map[string]uint64, restored bool) error {
	var batch []*edit
	err := walk(ctx, func(id string) bool { return due[serviceOf(id)] != 0 }, func(a Account) error {
		batch = append(batch, &edit{id: a.ID, change: func(f facts, _ bool) (Memory, error) {
			m.warnOfStrayData(a, f)
			return a.merged(f, restored), nil
		}})
		if len(batch) < writeBatch {
			return nil
		}
		full := batch
		batch = nil
		return m.amend(ctx, full...)
	})
	if err = cmp.Or(err, m.amend(ctx, batch...)); err != nil || restored {
		return err
	}
	// Until what runs here is claimed, another host could still claim it.
	m.waitUntil(ctx, func() bool { return !m.anyLateUndecided() })
	return ctx.Err()
}

// warnOfStrayData is for an ID that has run on two hosts with the scope host, only one of which can be its home.
func (m *Member) warnOfStrayData(a Account, f facts) {
	if other := f.memory.Host; f.service.Local && a.Host == "" && a.Generation <= 1 && other != "" && other != f.me {
		m.emit(ipc.Event{Type: "warning", ID: a.ID, Detail: fmt.Sprintf("it has run both here and on host %q, and only one can be its home: `holdfast status` shows which", other)})
	}
}
