package gateway

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/holdfast/holdfast/internal/base/prom"
	"github.com/holdfast/holdfast/internal/base/version"
	"github.com/holdfast/holdfast/internal/gateway/wake"
)

// reasons are each reported from the start, since a series that appears only with
// its first event would hide that event from rate().
var reasons = [...]wake.Reason{
	wake.BadRequest, wake.NoRoute, wake.InvalidInstance, wake.UnknownID, wake.RateLimited, wake.StartFailed, wake.Unreachable,
	wake.ForeignListener, wake.NoAnswer, wake.AtCapacity, wake.Cordoned, wake.Retained, wake.Occupied, wake.Disabled, wake.Elsewhere,
	wake.Overloaded, wake.Unavailable, wake.SlowStart, wake.Waking, clientLeft,
}

// knownReason keeps another host's text from becoming a label.
func knownReason(text string) wake.Reason {
	if slices.Contains(reasons[:], wake.Reason(text)) {
		return wake.Reason(text)
	}
	return wake.NoAnswer
}

// routeLabel names a route or a tcp block. It holds nothing that a client chooses,
// and is zero for what fits none.
type routeLabel struct {
	service, text string
	tcp           bool
}

func (r *route) label() routeLabel { return routeLabel{service: r.Service, text: r.Matches()} }

func (r *tcpRoute) label() routeLabel {
	text := "tcp " + r.Listen
	if r.EndsTLS() {
		text += " " + r.Matches()
	}
	return routeLabel{service: r.Service, text: text, tcp: true}
}

func routeLabels(routes []route, blocks []*tcpRoute) []routeLabel {
	labels := []routeLabel{{}}
	for i := range routes {
		labels = append(labels, routes[i].label())
	}
	for _, block := range blocks {
		labels = append(labels, block.label())
	}
	return labels
}

// routeCounts is what one route has served.
type routeCounts struct {
	routeLabel
	// classes counts requests by the first digit of their status, from 1.
	classes        [5]uint64
	connections    uint64
	refusals       map[wake.Reason]uint64
	received, sent int64
	took, waking   prom.Histogram
}

func (c *routeCounts) labels(more ...prom.Label) []prom.Label {
	return append([]prom.Label{{"service", c.service}, {"route", c.text}}, more...)
}

// metrics counts by route. The zero value counts nothing.
type metrics struct {
	mu     sync.Mutex
	routes map[routeLabel]*routeCounts
}

// declare sets the routes that are counted. One that stays keeps its counts.
func (m *metrics) declare(labels []routeLabel) {
	m.mu.Lock()
	defer m.mu.Unlock()
	routes := map[routeLabel]*routeCounts{}
	for _, label := range labels {
		fresh := &routeCounts{routeLabel: label, refusals: map[wake.Reason]uint64{}}
		for _, reason := range reasons {
			fresh.refusals[reason] = 0
		}
		routes[label] = cmp.Or(m.routes[label], fresh)
	}
	m.routes = routes
}

func (m *metrics) count(r *record, took time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	c := m.routes[r.route]
	if c == nil {
		return
	}
	if r.protocol == "tcp" {
		c.connections++
	} else {
		c.classes[min(r.status/100, len(c.classes))-1]++ // A program may answer with any three digits.
		c.took.Add(took.Seconds())
	}
	if r.reason != "" {
		c.refusals[r.reason]++
	}
	if r.waking > 0 {
		c.waking.Add(r.waking.Seconds())
	}
	c.received += r.received
	c.sent += r.sent
}

func (m *metrics) read() (all []routeCounts) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, c := range m.routes {
		snapshot := *c
		snapshot.refusals = maps.Clone(c.refusals)
		all = append(all, snapshot)
	}
	slices.SortFunc(all, func(a, b routeCounts) int {
		return cmp.Or(cmp.Compare(a.service, b.service), cmp.Compare(a.text, b.text))
	})
	return all
}

func (g *Gateway) writeMetrics(page *prom.Page) {
	all := g.observer.metrics.read()
	routes := slices.DeleteFunc(slices.Clone(all), func(c routeCounts) bool { return c.tcp })
	blocks := slices.DeleteFunc(slices.Clone(all), func(c routeCounts) bool { return !c.tcp && c.service != "" })

	page.Family("gateway_build_info", "gauge", "The gateway's version.")
	page.Sample(1, prom.Label{"version", version.String()})
	page.Family("gateway_requests_total", "counter", "Requests that have ended, by the class of their status.")
	for _, c := range routes {
		for i, count := range c.classes {
			page.Sample(float64(count), c.labels(prom.Label{"code", strconv.Itoa(i+1) + "xx"})...)
		}
	}
	page.Family("gateway_request_duration_seconds", "histogram", "Time from a request's headers until the end of its answer.")
	for _, c := range routes {
		page.Histogram(c.took, c.labels()...)
	}
	page.Family("gateway_tcp_connections_total", "counter", "Connections to tcp blocks that have ended.")
	for _, c := range blocks {
		page.Sample(float64(c.connections), c.labels()...)
	}
	page.Family("gateway_refusals_total", "counter", "Requests and connections that were not served, by reason.")
	for _, c := range all {
		for _, reason := range slices.Sorted(maps.Keys(c.refusals)) {
			page.Sample(float64(c.refusals[reason]), c.labels(prom.Label{"reason", string(reason)})...)
		}
	}
	page.Family("gateway_wake_duration_seconds", "histogram", "Time spent waiting for a new connection to a process.")
	for _, c := range all {
		page.Histogram(c.waking, c.labels()...)
	}
	page.Family("gateway_received_bytes_total", "counter", "Bytes of bodies and streams from clients.")
	for _, c := range all {
		page.Sample(float64(c.received), c.labels()...)
	}
	page.Family("gateway_sent_bytes_total", "counter", "Bytes of bodies and streams to clients.")
	for _, c := range all {
		page.Sample(float64(c.sent), c.labels()...)
	}

	page.Family("gateway_open_connections", "gauge", "Clients' connections, which max_connections bounds.")
	page.Sample(float64(len(g.places.taken)))
	page.Family("gateway_waiting", "gauge", "Requests and connections that wait for a process, which max_waiting bounds.")
	page.Sample(float64(g.proxy.pool.countWaiting()))
	page.Family("gateway_access_log_dropped_lines_total", "counter", "Lines that could not be written to the access log.")
	page.Sample(float64(g.observer.log.Dropped()))
}

func (p *pool) countWaiting() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.waiting
}
