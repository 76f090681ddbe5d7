// Package service reads service files.
package service

import (
	"cmp"
	"errors"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/keys"
)

// Config is the content of a set of service files. It never changes, so
// goroutines may share it.
type Config struct {
	// AccessGroup's members may read status and ensure declared services.
	AccessGroup string
	Events      Events
	Callbacks   Callbacks
	// MetricsListen is the TCP address of the daemon's metrics, or empty.
	MetricsListen string
	// FlowRetention is how long a finished run is kept.
	FlowRetention time.Duration
	FlowStore     Store
	// Gateway is nil without a gateway block.
	Gateway *Gateway
	// Fleet is nil on a host that is in none.
	Fleet *Fleet
	// Warnings tell of what is allowed, but can hardly be meant.
	Warnings []*hclfile.Problem

	// templates has the services by name, and overrides the blocks for one ID by that ID.
	templates map[string]*template
	overrides map[string]*template
	patterns  map[string]Pattern
	territory territory
	ownFiles  ownFiles
}

// Store says where runs are kept. Location is absolute, or empty for the default.
type Store struct{ Backend, Location string }

// Events says where events are published; nowhere if NATSURL is empty.
type Events = struct{ NATSURL, SubjectPrefix string }

// Callbacks says where callbacks are served over TCP; nowhere if Listen is
// empty. TLSCert and TLSKey are absolute paths, both set or neither.
type Callbacks = struct{ Listen, TLSCert, TLSKey string }

// Load reads the file at path, or the *.hcl files in it. A path that does not
// exist is an empty configuration. Mistakes come as one *hclfile.Problems.
func Load(path string) (*Config, error) {
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		return Compile(nil, path)
	}
	sources, dir, err := hclfile.Read(path)
	if err != nil {
		return nil, err
	}
	return Compile(sources, dir)
}

// Compile is Load for files that have been read from the absolute folder dir.
func Compile(sources []hclfile.Source, dir string) (*Config, error) {
	bodies, report, err := hclfile.Parse(sources)
	if err != nil {
		return nil, err
	}
	l := loader{
		Scope: hclfile.Scope{Report: report},
		dir:   dir,
		config: &Config{
			Events:        Events{SubjectPrefix: "holdfast"},
			FlowStore:     Store{Backend: "file"},
			FlowRetention: 30 * 24 * time.Hour,
			templates:     map[string]*template{},
			overrides:     map[string]*template{},
			ownFiles:      ownFilesOf(sources, dir),
		},
		settings: map[string]hcl.Range{},
	}
	for _, body := range bodies {
		l.file(body)
	}
	for _, block := range l.overrides {
		l.override(block)
	}
	l.checkRequires()
	l.checkDataDirs()
	l.checkRoutes()
	if err := report.Err(); err != nil {
		return nil, err
	}
	l.warnOfWaits()
	l.warnOfStorage()
	l.config.Warnings = report.Warnings()
	return l.config, nil
}

// Names returns the names of the services, sorted.
func (c *Config) Names() []string { return slices.Sorted(maps.Keys(c.templates)) }

// Autostart returns the IDs that start with the daemon, sorted.
func (c *Config) Autostart() (ids []string) {
	for _, t := range c.blocks() {
		if t.autostart {
			ids = append(ids, t.name)
		}
	}
	return ids
}

// blocks returns the services and the overrides, sorted by name.
func (c *Config) blocks() []*template {
	all := slices.AppendSeq(slices.Collect(maps.Values(c.templates)), maps.Values(c.overrides))
	slices.SortFunc(all, func(a, b *template) int { return strings.Compare(a.name, b.name) })
	return all
}

// serving returns the block that serves a canonical ID, or nil.
func (c *Config) serving(id string) *template {
	return cmp.Or(c.overrides[id], c.templates[serviceName(id)])
}

func serviceName(id string) string {
	name, _, _ := strings.Cut(id, "@")
	return name
}

// loader fills a Config. Its Scope has no variables.
type loader struct {
	hclfile.Scope
	dir    string
	config *Config
	// settings holds the place of each block that may appear once.
	settings map[string]hcl.Range
	// overrides wait until every file is read, since their services may come later.
	overrides []*hclsyntax.Block
}

func (l *loader) file(body *hclsyntax.Body) {
	l.Allow(body, keys.ServiceFile)
	for _, block := range body.Blocks {
		switch block.Type {
		case "service":
			if len(block.Labels) == 1 && strings.Contains(block.Labels[0], "@") {
				l.overrides = append(l.overrides, block)
			} else {
				l.service(block)
			}
		case "access":
			l.access(block)
		case "events":
			l.events(block)
		case "callbacks":
			l.callbacks(block)
		case "metrics":
			l.metrics(block)
		case "flows":
			l.flows(block)
		case "fleet":
			l.fleet(block)
		case "gateway":
			l.gateway(block)
		}
	}
}
