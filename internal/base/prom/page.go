// Package prom writes metrics in Prometheus's text format, and serves them over TCP.
package prom

import (
	"bytes"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
)

// Page is the answer to one scrape. The zero Page is empty.
type Page struct {
	text   bytes.Buffer
	family string
}

// Label is a label's name and value. The value may be any text.
type Label [2]string

// Family begins the metric that later samples belong to.
func (p *Page) Family(name, kind, help string) {
	p.family = "holdfast_" + name
	fmt.Fprintf(&p.text, "# HELP %s %s\n# TYPE %[1]s %[3]s\n", p.family, help, kind)
}

// Sample writes one value of a counter or a gauge.
func (p *Page) Sample(value float64, labels ...Label) { p.line("", value, labels) }

// Histogram writes the buckets, sum and count of one histogram.
func (p *Page) Histogram(h Histogram, labels ...Label) {
	labels = slices.Clip(labels)
	for i, bound := range bounds {
		p.line("_bucket", float64(h.within[i]), append(labels, Label{"le", decimal(bound)}))
	}
	p.line("_bucket", float64(h.count), append(labels, Label{"le", "+Inf"}))
	p.line("_sum", h.sum, labels)
	p.line("_count", float64(h.count), labels)
}

func (p *Page) line(suffix string, value float64, labels []Label) {
	p.text.WriteString(p.family + suffix)
	separator := "{"
	for _, label := range labels {
		p.text.WriteString(separator + label[0] + "=")
		p.quote(label[1])
		separator = ","
	}
	if len(labels) > 0 {
		p.text.WriteByte('}')
	}
	p.text.WriteString(" " + decimal(value) + "\n")
}

// quote uses the format's three escapes. Prometheus would reject the whole page
// for any of the others that Go has, or for a byte that is not UTF-8.
func (p *Page) quote(value string) {
	p.text.WriteByte('"')
	for _, r := range value {
		switch {
		case r == '\n':
			p.text.WriteString(`\n`)
		case strings.ContainsRune(`"\`, r):
			p.text.WriteString(`\` + string(r))
		default:
			p.text.WriteRune(r)
		}
	}
	p.text.WriteByte('"')
}

func decimal(value float64) string { return strconv.FormatFloat(value, 'f', -1, 64) }

// Send answers a scrape with the page.
func (p *Page) Send(w http.ResponseWriter) {
	w.Header().Set("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
	_, _ = p.text.WriteTo(w) // A scraper that has hung up is no error.
}

// bounds are those of every histogram's buckets, in seconds.
var bounds = [...]float64{0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300}

// Histogram counts durations. It is a plain value, which its owner must guard.
type Histogram struct {
	// within counts the samples at or below each of the bounds.
	within [len(bounds)]uint64
	count  uint64
	sum    float64
}

// Add counts one duration.
func (h *Histogram) Add(seconds float64) {
	for i, bound := range bounds {
		if seconds <= bound {
			h.within[i]++
		}
	}
	h.count++
	h.sum += seconds
}
