package service

import (
	"slices"
	"strings"

	"github.com/holdfast/holdfast/internal/base/duration"
)

// warnOfWaits tells of a service that may keep a request waiting for longer than the gateway lets it.
func (l *loader) warnOfWaits() {
	g := l.config.Gateway
	if g == nil {
		return
	}
	for _, t := range l.config.blocks() {
		if !g.reaches(t.name) {
			continue
		}
		if queue := t.keys["queue_timeout"]; queue != nil && t.fixed.QueueTimeout >= g.WakeTimeout {
			l.Warnf(queue.Expr.Range(), "queue_timeout is not below the gateway's wake_timeout of %s, so a request may fail while it is still in line", duration.Format(g.WakeTimeout)).
				Hint = "lower it, or raise wake_timeout"
		}
		switch drain := t.keys["drain_timeout"]; {
		case l.config.DrainTimeout(t.name) < g.WakeTimeout:
		case drain != nil:
			l.Warnf(drain.Expr.Range(), "drain_timeout is not below the gateway's wake_timeout of %s, so a request that comes during a restart may fail", duration.Format(g.WakeTimeout)).
				Hint = "lower it, or raise wake_timeout"
		default:
			l.Warnf(t.declared, "the default drain_timeout is not below the gateway's wake_timeout of %s, so a request that comes during a restart may fail", duration.Format(g.WakeTimeout)).
				Hint = "set a lower drain_timeout here, or raise wake_timeout"
		}
	}
}

// reaches reports whether a route or a tcp block leads to the service or the override of that name.
func (g *Gateway) reaches(block string) bool {
	name, _, isOverride := strings.Cut(block, "@")
	fits := func(r *Route) bool { return r.Service == name && (!isOverride || r.HasInstance()) }
	return slices.ContainsFunc(g.Routes, fits) || slices.ContainsFunc(g.TCP, func(t *TCP) bool { return t.ID == block || fits(&t.Route) })
}
