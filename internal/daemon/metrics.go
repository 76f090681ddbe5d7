package daemon

import (
	"bytes"
	"fmt"
	"net/http"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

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
	startBounds = [...]float64{0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300}
)

// metrics counts what /metrics reports.
type metrics struct {
	ensures  [len(ensureOutcomes)]atomic.Uint64
	releases [len(observations)]atomic.Uint64
	events   [len(eventCounters)]atomic.Uint64
	// claimsTaken is reported only in a fleet.
	claimsTaken atomic.Uint64

	// mu keeps the parts of the histogram in step.
	mu     sync.Mutex
	starts histogram
}

type histogram struct {
	// within counts the samples at or below each of startBounds.
	within [len(startBounds)]uint64
	count  uint64
	sum    float64
}

func (h *histogram) add(sample float64) {
	for i, bound := range startBounds {
		if sample <= bound {
			h.within[i]++
		}
	}
	h.count++
	h.sum += sample
}

// observe is given every event, and must not block.
func (m *metrics) observe(event ipc.Event) {
	for i, counter := range eventCounters {
		if counter.eventType == event.Type {
			m.events[i].Add(1)
		}
	}
	switch event.Type {
	case "process.taken":
		m.claimsTaken.Add(1)
	case "process.ready":
		if event.Elapsed == 0 {
			return // an earlier daemon spawned it
		}
		m.mu.Lock()
		defer m.mu.Unlock()
		m.starts.add(time.Duration(event.Elapsed).Seconds())
	case "lock.released":
		for i, observation := range observations {
			if observation.String() == event.Observation {
				m.releases[i].Add(1)
			}
		}
	}
}

// answered is given the outcome of every ensure.
func (m *metrics) answered(outcome ipc.Outcome) {
	if i := slices.Index(ensureOutcomes[:], outcome); i >= 0 {
		m.ensures[i].Add(1)
	}
}

func (d *daemon) serveMetrics(w http.ResponseWriter, _ *http.Request) error {
	entries, dormant := d.supervisor.BriefStatus()
	var page exposition
	page.family("build_info", "gauge", "The daemon's version and tracking mode.")
	page.sample(fmt.Sprintf("{version=%q,tracking=%q}", version.String(), d.supervisor.Tracking()), 1)
	page.census(entries, dormant, time.Now())
	page.counts(&d.metrics)
	page.fleet(d.fleet, d.metrics.claimsTaken.Load())
	page.family("goroutines", "gauge", "Goroutines in the daemon.")
	page.sample("", float64(runtime.NumGoroutine()))
	page.family("events_dropped_total", "counter", "Events that could not be handed to NATS.")
	page.sample("", float64(d.flows.publisher.Dropped()))
	w.Header().Set("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
	_, _ = page.WriteTo(w) // a scraper that has hung up is no error
	return nil
}

// exposition is a page in Prometheus's text format.
type exposition struct {
	bytes.Buffer
	name string
}

// family begins the metric that later samples belong to.
func (e *exposition) family(name, kind, help string) {
	e.name = "holdfast_" + name
	fmt.Fprintf(e, "# HELP %s %s\n# TYPE %[1]s %[3]s\n", e.name, help, kind)
}

// sample writes a value; suffix is what follows the family's name, such as labels.
func (e *exposition) sample(suffix string, value float64) {
	fmt.Fprintf(e, "%s%s %s\n", e.name, suffix, strconv.FormatFloat(value, 'f', -1, 64))
}

func (e *exposition) census(entries []ipc.Entry, dormant int, now time.Time) {
	byState := map[ipc.State]float64{ipc.StateDormant: float64(dormant)}
	var oldest time.Duration
	for _, entry := range entries {
		byState[entry.State]++
		if entry.Retained != nil {
			oldest = max(oldest, now.Sub(entry.Retained.Since))
		}
	}
	e.family("ids", "gauge", "IDs in each state.")
	for _, state := range states {
		e.sample(fmt.Sprintf("{state=%q}", state), byState[state])
	}
	e.family("retained_locks", "gauge", "Locks that are kept for want of an observation.")
	e.sample("", byState[ipc.StateRetained])
	e.family("oldest_retained_lock_age_seconds", "gauge", "Age of the oldest retained lock, or 0 if there is none.")
	e.sample("", oldest.Seconds())
}

func (e *exposition) counts(m *metrics) {
	e.family("ensures_total", "counter", "Answers to ensure, by outcome.")
	for i, outcome := range ensureOutcomes {
		e.sample(fmt.Sprintf("{outcome=%q}", outcome), float64(m.ensures[i].Load()))
	}
	e.family("releases_total", "counter", "Locks released, by the observation that allowed it.")
	for i, observation := range observations {
		e.sample(fmt.Sprintf("{observation=%q}", observation), float64(m.releases[i].Load()))
	}
	for i, counter := range eventCounters {
		e.family(counter.name, "counter", counter.help)
		e.sample("", float64(m.events[i].Load()))
	}

	m.mu.Lock()
	starts := m.starts
	m.mu.Unlock()
	e.family("start_duration_seconds", "histogram", "Time from a spawn until the process was ready.")
	for i, bound := range startBounds {
		e.sample(fmt.Sprintf(`_bucket{le="%g"}`, bound), float64(starts.within[i]))
	}
	e.sample(`_bucket{le="+Inf"}`, float64(starts.count))
	e.sample("_sum", starts.sum)
	e.sample("_count", float64(starts.count))
}
