// Package fleet extends the promise to several hosts, through etcd.
//
// A host creates an ID's key before it spawns, and deletes it once its
// supervisor says that nothing of the ID runs there. This package sees no
// process, so it takes that on trust. Another host deletes the key only after a
// fence or an attestation. Nothing expires. A heartbeat says which hosts are
// silent, which changes what callers are told and never who holds what.
//
// One goroutine, the session, sends all of a host's writes about its own claims,
// one at a time. After any doubt about one it joins again, which bars whatever
// is still on its way, and then compares what it holds with what etcd has.
//
// To read it, begin with keys.go and decide.go. Then claim.go is what the
// supervisor calls, session.go and join.go what follows, and release.go the only
// code that deletes a claim. What outlasts a claim is in roster.go and memory.go, and
// hinder.go decides from those who may have an ID.
package fleet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
)

// Settings is a fleet block.
type Settings struct {
	Store etcd.Store
	// Prefix ends in a slash.
	Prefix, Name, Gateway string
	Heartbeat             time.Duration
	// FenceCommand is nil if there is none, and FenceAfter 0 if only people fence.
	FenceCommand func(host string) ([]string, error)
	FenceAfter   time.Duration
}

// Timeout is how long an endpoint has to answer a host with such a heartbeat.
func Timeout(heartbeat time.Duration) time.Duration { return max(heartbeat, 500*time.Millisecond) }

// Member is one state directory's part in a fleet. Until it is given settings
// it does nothing, and refuses every claim. It is safe for concurrent use.
type Member struct {
	disk Disk
	emit func(ipc.Event)
	// wake tells the session that there is work, and nudge the reviewer.
	wake, nudge chan struct{}

	// configuring is held while the session and the reviewer are started or stopped.
	// It guards stop, which stops them both, and is nil while they do not run.
	configuring sync.Mutex
	stop        func()

	// Only the session touches these while it runs. They are kept here so that the
	// session after a reload has them too.
	identity Identity
	place    Place
	// acknowledged is the last epoch that etcd has confirmed, by which a restore shows.
	acknowledged epochValue
	// lostWrites is true from when a join finds that etcd was restored until the fleet is frozen.
	lostWrites bool
	// freedBy says how this host was fenced or attested, from when a join finds that
	// out until the claims have been reconciled.
	freedBy string
	// savedRoster is what the disk has, and rosterUnsaved is true while the last write of it has failed.
	savedRoster   Roster
	rosterUnsaved bool

	// mu guards the fields below. It is never held while waiting, or for IO.
	mu sync.Mutex
	// changed is closed by the next update. It is nil while nobody waits for one.
	changed chan struct{}
	local   Local
	view    *view
	// problem is why this host is not joined. It is nil during the first attempt.
	problem error
	joined  bool
	// record is the hostValue that the session has written, or "" while it joins.
	record string
	// mustRejoin asks the session to join again.
	mustRejoin bool
	claims     map[string]*claim
	asks       map[string]*ask
	// late has the latest ask of each ID that ClaimLate was called for.
	late  map[string]*ask
	edits []*edit
	// declared is what this host's files say, and roster its copy of the fleet's list.
	declared map[string]Service
	roster   Roster
	// rosterLost is why the copy could not be read, until etcd has been. RosterRead is true from then on.
	rosterLost error
	rosterRead bool
	// rosterDue asks the session to compare those two with etcd's.
	rosterDue bool
	surveying bool
	// surveyedRound names the freeze, if any, in which the last survey was made.
	surveyedRound string
	// undelivered has the IDs whose claims are released and whose keys are still to be
	// deleted, each with the label for its event.
	undelivered map[string]release.Event
	// unreviewed has the IDs of the claims that the supervisor has yet to look at.
	unreviewed map[string]bool
	standbys   map[*standby]bool
	// fencing has the fenceValue of each host that this one is fencing.
	fencing map[string]string
	beats   beats
	counts  Counts
}

// Local is the supervisor's side of a Member.
type Local struct {
	// Review calls Release if nothing of the ID runs here, and else stops it if it is Taken.
	Review func(id string) error
	// Run returns nil only if the command exited 0. The command does not outlive the daemon.
	Run func(ctx context.Context, host string, command []string) error
	// Survey calls ClaimLate for each wanted ID that runs with no claim, and tells of each that has run here.
	Survey Survey
	// Start orders an ID's service to be started.
	Start func(ctx context.Context, id, restart string) error
}

// Survey is the type of Local.Survey.
type Survey func(ctx context.Context, wanted func(id string) bool, tell func(Account) error) error

// New touches neither the disk nor the network. Emit must not call the Member.
func New(disk Disk, emit func(ipc.Event)) *Member {
	return &Member{
		disk: disk, emit: emit, wake: make(chan struct{}, 1), nudge: make(chan struct{}, 1),
		claims: map[string]*claim{}, asks: map[string]*ask{}, late: map[string]*ask{}, undelivered: map[string]release.Event{}, unreviewed: map[string]bool{},
		standbys: map[*standby]bool{}, fencing: map[string]string{},
	}
}

// Attend gives the Member its supervisor, which must be able to answer a Review
// from then on. No session starts before this call.
func (m *Member) Attend(local Local) {
	m.configuring.Lock()
	defer m.configuring.Unlock()
	m.update(func() { m.local = local })
	m.startSession()
	ctx, cancel := context.WithTimeout(context.Background(), firstLook)
	defer cancel()
	m.waitUntil(ctx, func() bool { return m.view == nil || m.rosterRead || m.problem != nil })
}

// firstLook is how long a daemon's start waits for the roster, which may have grown while none ran.
const firstLook = 250 * time.Millisecond

// Configure puts settings in force, or with nil leaves the fleet. After an error
// the earlier settings stay in force.
func (m *Member) Configure(settings *Settings) error {
	m.configuring.Lock()
	defer m.configuring.Unlock()
	m.stopSession()
	defer m.startSession()
	return m.apply(settings)
}

// apply needs the session stopped.
func (m *Member) apply(settings *Settings) error {
	var next *view
	if settings != nil {
		next = &view{*settings, keys(settings.Prefix)}
	}
	if m.view == nil && next != nil {
		if err := m.load(next); err != nil {
			return err
		}
	}
	was := locked(m, func() string { return m.roster.Prefix })
	if next != nil && was != "" && was != next.Prefix && m.HasRoster() {
		return fmt.Errorf("this host is in the fleet under %s, and another prefix is another fleet: put it back, or leave first with `holdfast fleet forget`", was)
	}
	var err error
	m.update(func() {
		renamed := next == nil || next.Name != m.identity.Name || next.Prefix != m.identity.Prefix
		if renamed && len(m.claims) > 0 && m.identity.Name != "" {
			err = fmt.Errorf("this state directory has %d claim(s) as host %q under %s: keep that name and prefix until their IDs are stopped",
				len(m.claims), m.identity.Name, m.identity.Prefix)
			return
		}
		if renamed {
			// What was learnt under the old name says nothing about the new one.
			m.acknowledged = epochValue{}
			m.lostWrites = false
			m.freedBy = ""
			m.identity.Copy = false
		}
		for waiting := range m.standbys {
			waiting.done() // The reload may have changed its service too, so it asks again.
		}
		if next == nil {
			for _, wanted := range m.late {
				m.answer(wanted, Grant{}, ErrNoFleet)
			}
			clear(m.late)
		}
		m.view = next
		m.beats = beats{}
		m.problem = nil
		if next != nil {
			m.identity.Name, m.identity.Prefix = next.Name, next.Prefix
			m.beats.every = next.Heartbeat
		}
	})
	return err
}

// load takes over what earlier daemons may have claimed. Until the supervisor has
// looked, any of it may be running.
func (m *Member) load(next *view) error {
	stored, err := m.disk.Load()
	if err != nil {
		return fmt.Errorf("cannot read the fleet's records: %w", err)
	}
	if was := stored.Identity; was.Name != next.Name && was.Boot != "" && was.Boot != stored.Place.Boot {
		// The host was renamed across a reboot, so nothing runs under these. Their keys stay with
		// the old name, since this may also be a clone, whose original still has them.
		for id := range stored.Intents {
			if err := m.disk.RemoveIntent(id); err != nil {
				return fmt.Errorf("cannot keep the fleet's records: %w", err)
			}
			delete(stored.Intents, id)
		}
	}
	m.identity = stored.Identity
	m.place = stored.Place
	m.update(func() {
		// The claims that Adopt has made stay, since the disk may have no intent for them.
		maps.DeleteFunc(m.claims, func(_ string, c *claim) bool { return c.value != "" || c.standing == released })
		clear(m.undelivered)
		for id, value := range stored.Intents {
			m.claims[id] = &claim{value: value, standing: held}
			m.unreviewed[id] = true
		}
	})
	return nil
}

// Close stops the session. The claims stay, since their processes outlive the daemon.
func (m *Member) Close() {
	m.configuring.Lock()
	defer m.configuring.Unlock()
	m.stopSession()
	m.update(func() { m.local = Local{} })
}

// startSession does nothing until there are both settings and a supervisor.
func (m *Member) startSession() {
	if m.view == nil || m.local.Review == nil {
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	s := &session{Member: m, view: m.view, retryFence: map[string]time.Time{}}
	review := m.local.Review
	s.work.Go(func() { s.run(ctx) })
	s.work.Go(func() { m.review(ctx, review) })
	m.stop = func() {
		cancel()
		s.work.Wait()
	}
}

func (m *Member) stopSession() {
	if m.stop != nil {
		m.stop()
		m.stop = nil
		m.update(func() {
			m.joined = false
			m.record = ""
		})
	}
}

// review has the supervisor look at each claim that it may not know the state of.
func (m *Member) review(ctx context.Context, look func(id string) error) {
	for ctx.Err() == nil {
		var retry <-chan time.Time
		for _, id := range locked(m, func() []string { return sorted(m.unreviewed) }) {
			// The ID stays in the set during its review, so that a freeze does not end early.
			// If its value is true again afterwards, another review has been asked for.
			m.update(func() { m.unreviewed[id] = false })
			if ctx.Err() != nil || look(id) != nil {
				retry = time.After(time.Second)
				continue
			}
			m.update(func() {
				if !m.unreviewed[id] {
					delete(m.unreviewed, id)
				}
			})
		}
		select {
		case <-m.nudge:
		case <-retry:
		case <-ctx.Done():
		}
	}
}

// askForReview has the reviewer put the ID to the supervisor. It needs m.mu held.
func (m *Member) askForReview(id string) {
	m.unreviewed[id] = true
	signal(m.nudge)
}

// ErrNoFleet is what a Member with no settings refuses with, unless Explain has given it a reason.
var ErrNoFleet = &ipc.Error{Kind: ipc.KindInvalid, Message: "this host is in no fleet: add a fleet block to its service files, and run `holdfast reload`"}

// inForce returns the settings that are in force, or says why there are none.
func (m *Member) inForce() (*view, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.view == nil {
		return nil, cmp.Or[error](m.problem, ErrNoFleet)
	}
	return m.view, nil
}

// Explain tells a Member that has no settings why it has none, and it passes that on to callers.
func (m *Member) Explain(why error) {
	m.update(func() {
		if m.view == nil {
			m.problem = why
		}
	})
}

var errSlow = errors.New("it has not answered in time")

// waitForJoin waits for any join that is under way, and returns this host's record.
func (m *Member) waitForJoin(ctx context.Context, v *view) (record string, err error) {
	ctx, cancel := context.WithTimeout(ctx, v.patience())
	defer cancel()
	err = unavailable(errSlow)
	m.waitUntil(ctx, func() bool {
		decided := m.joined && m.record != "" && !m.mustRejoin || m.problem != nil
		if decided {
			record, err = m.record, m.problem
		}
		return decided
	})
	return record, err
}

// unavailable gives an error the kind unavailable, unless it already has a kind.
func unavailable(err error) error {
	if _, explained := errors.AsType[*ipc.Error](err); explained || err == nil {
		return err
	}
	return refuse.With(ipc.KindUnavailable, "cannot use etcd: %v", err)
}
