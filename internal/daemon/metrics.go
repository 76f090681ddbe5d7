package daemon

import (
	"cmp"
	"maps"
	"net/http"
	"runtime"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/holdfast/holdfast/internal/base/prom"
	"github.com/holdfast/holdfast/internal/base/version"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
)

// Every label has a fixed set of values, each reported from the start: a series
// that appears only with its first event would hide that event from rate().
var (
	states = [...]ipc.State{
		ipc.StateDormant, ipc.StateStarting, ipc.StateReady, ipc.StateRunning,
		ipc.StateUnreachable, ipc.StateStopping, ipc.StateBackoff, ipc.StateRetained,
	}
	ensureOutcomes = [...]ipc.Outcome{
		ipc.OutcomeReady, ipc.OutcomeRunning, ipc.OutcomeExited, ipc.OutcomeStartFailed,
		ipc.OutcomeRetained, ipc.OutcomeOccupied, ipc.OutcomePending,
	}
	observations = [...]release.Event{
		release.Ready, release.Exited, release.SpawnFailed, release.SpawnDeclined, release.Rebooted, release.Attested,
	}
	// eventCounters each count one type of event.
	eventCounters = [...]struct{ eventType, name, help string }{
		{"process.spawned", "spawns_total", "Processes spawned."},
		{"crash-loop", "crash_loops_total", "Times that an ID was made to back off after short lives."},
		{"process.idle", "idle_stops_total", "Stops of IDs that were idle."},
		{"process.evicted", "evictions_total", "Stops of IDs to make room under max_instances."},
		{"health.failed", "health_check_failures_total", "Health checks that failed."},
		{"process.unhealthy", "unhealthy_stops_total", "Stops of IDs for their health checks or watchdog."},
	}
)

// counts is what has happened to all IDs, or to those of one service.
type counts struct {
	ensures  [len(ensureOutcomes)]uint64
	releases [len(observations)]uint64
	events   [len(eventCounters)]uint64
	starts   prom.Histogram
	// claimsTaken is reported only in a fleet.
	claimsTaken uint64
}

func (c *counts) observe(event ipc.Event) {
	for i, counter := range eventCounters {
		if counter.eventType == event.Type {
			c.events[i]++
		}
	}
	switch event.Type {
	case "process.taken":
		c.claimsTaken++
	case "process.ready":
		if event.Elapsed != 0 { // Otherwise an earlier daemon spawned it.
			c.starts.Add(time.Duration(event.Elapsed).Seconds())
		}
	case "lock.released":
		for i, observation := range observations {
			if observation.String() == event.Observation {
				c.releases[i]++
			}
		}
	}
}

// metrics counts what /metrics reports.
type metrics struct {
	mu  sync.Mutex
	all counts
	// byService has only the declared services. Callers choose IDs, so nothing else of one may become a label.
	byService map[string]*counts
}

// declare sets the services that are counted. One that stays keeps its counts.
func (m *metrics) declare(names []string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	byService := make(map[string]*counts, len(names))
	for _, name := range names {
		byService[name] = cmp.Or(m.byService[name], new(counts))
	}
	m.byService = byService
}

func (m *metrics) count(id string, add func(*counts)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	add(&m.all)
	if own := m.byService[serviceOf(id)]; own != nil {
		add(own)
	}
}

func serviceOf(id string) string {
	name, _, _ := strings.Cut(id, "@")
	return name
}

// observe is given every event, and must not block.
func (m *metrics) observe(event ipc.Event) {
	m.count(event.ID, func(c *counts) { c.observe(event) })
}

// answered is given the answer to every ensure.
func (m *metrics) answered(result ipc.Result) {
	if i := slices.Index(ensureOutcomes[:], result.Outcome); i >= 0 {
		m.count(result.ID, func(c *counts) { c.ensures[i]++ })
	}
}

// tally is a copy of some counts, with the labels that say whose they are.
type tally struct {
	counts
	service string
}

func (t tally) labels(more ...prom.Label) []prom.Label {
	if t.service == "" {
		return more
	}
	return append([]prom.Label{{"service", t.service}}, more...)
}

func (m *metrics) read() (all tally, services []tally) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(m.byService)) {
		services = append(services, tally{*m.byService[name], name})
	}
	return tally{counts: m.all}, services
}

func (d *daemon) serveMetrics(w http.ResponseWriter, _ *http.Request) error {
	var page prom.Page
	d.writeMetrics(&page)
	page.Send(w)
	return nil
}

func (d *daemon) writeMetrics(page *prom.Page) {
	entries, dormant := d.supervisor.BriefStatus()
	all, services := d.metrics.read()
	page.Family("build_info", "gauge", "The daemon's version and tracking mode.")
	page.Sample(1, prom.Label{"version", version.String()}, prom.Label{"tracking", d.supervisor.Tracking()})
	writeCensus(page, entries, dormant, time.Now())
	writeCounts(page, "", all)
	// These have names of their own, since a new label would change what a query of the totals returns.
	if len(services) > 0 {
		writeServiceCensus(page, entries, services)
		writeCounts(page, "service_", services...)
	}
	writeFleet(page, d.fleet, all.claimsTaken)
	page.Family("goroutines", "gauge", "Goroutines in the daemon.")
	page.Sample(float64(runtime.NumGoroutine()))
	page.Family("events_dropped_total", "counter", "Events that could not be handed to NATS.")
	page.Sample(float64(d.flows.publisher.Dropped()))
}

func writeCensus(page *prom.Page, entries []ipc.Entry, dormant int, now time.Time) {
	byState := map[ipc.State]float64{ipc.StateDormant: float64(dormant)}
	var oldest time.Duration
	for _, entry := range entries {
		byState[entry.State]++
		if entry.Retained != nil {
			oldest = max(oldest, now.Sub(entry.Retained.Since))
		}
	}
	page.Family("ids", "gauge", "IDs in each state.")
	for _, state := range states {
		page.Sample(byState[state], prom.Label{"state", string(state)})
	}
	page.Family("retained_locks", "gauge", "Locks that are kept for want of an observation.")
	page.Sample(byState[ipc.StateRetained])
	page.Family("oldest_retained_lock_age_seconds", "gauge", "Age of the oldest retained lock, or 0 if there is none.")
	page.Sample(oldest.Seconds())
}

// writeServiceCensus leaves out the dormant IDs, of which the entries have only some.
func writeServiceCensus(page *prom.Page, entries []ipc.Entry, services []tally) {
	type group struct {
		service string
		state   ipc.State
	}
	sizes := map[group]float64{}
	for _, entry := range entries {
		sizes[group{serviceOf(entry.ID), entry.State}]++
	}
	page.Family("service_ids", "gauge", "A service's IDs in each state but dormant.")
	for _, t := range services {
		for _, state := range states {
			if state != ipc.StateDormant {
				page.Sample(sizes[group{t.service, state}], t.labels(prom.Label{"state", string(state)})...)
			}
		}
	}
}

func writeCounts(page *prom.Page, prefix string, tallies ...tally) {
	page.Family(prefix+"ensures_total", "counter", "Answers to ensure, by outcome.")
	for _, t := range tallies {
		for i, outcome := range ensureOutcomes {
			page.Sample(float64(t.ensures[i]), t.labels(prom.Label{"outcome", string(outcome)})...)
		}
	}
	page.Family(prefix+"releases_total", "counter", "Locks released, by the observation that allowed it.")
	for _, t := range tallies {
		for i, observation := range observations {
			page.Sample(float64(t.releases[i]), t.labels(prom.Label{"observation", observation.String()})...)
		}
	}
	for i, counter := range eventCounters {
		page.Family(prefix+counter.name, "counter", counter.help)
		for _, t := range tallies {
			page.Sample(float64(t.events[i]), t.labels()...)
		}
	}
	page.Family(prefix+"start_duration_seconds", "histogram", "Time from a spawn until the process was ready.")
	for _, t := range tallies {
		page.Histogram(t.starts, t.labels()...)
	}
}
