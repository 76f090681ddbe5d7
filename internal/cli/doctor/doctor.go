// Package doctor examines a host and a state directory, and says how to mend
// what it finds. It starts nothing, and leaves nothing behind but the key by
// which a fleet tells etcd clusters apart.
package doctor

import (
	"context"
	"fmt"
	"slices"

	"github.com/holdfast/holdfast/internal/cli/systemctl"
	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/ipc"
)

// Verdict is how bad a finding is.
type Verdict string

// The verdicts.
const (
	OK      Verdict = "ok"
	Warning Verdict = "warning" // holdfast works, less well than it could
	Broken  Verdict = "broken"  // something does not work until it is mended
)

// Finding is the result of one check. Unless it is OK, it has a fix.
type Finding struct {
	Check   string  `json:"check"`
	Verdict Verdict `json:"verdict"`
	Detail  string  `json:"detail"`
	Fix     string  `json:"fix,omitempty"`
}

// Report is the result of every check.
type Report struct {
	// Healthy is true if nothing is broken.
	Healthy  bool      `json:"healthy"`
	Findings []Finding `json:"findings"`
}

// Subject is the holdfast to examine.
type Subject struct {
	Dir    places.Dir
	Config string
	// Version is that of the binary that asks, and Tracking its $HOLDFAST_TRACKING.
	Version, Tracking string
	// Status and StatusErr are what `holdfast status` gets.
	Status    ipc.Status
	StatusErr error
	// Facilities asks the daemon to try them.
	Facilities func(context.Context) (host.Facilities, error)
	// Fleet asks the daemon about its fleet.
	Fleet func(context.Context) (fleet.Status, error)
}

type exam struct {
	Subject
	// unit is nil unless systemd runs and has a unit for Dir.
	unit *systemctl.Unit
	// silent is a daemon that runs but has not answered. Status.Daemon is then nil.
	silent *ipc.Daemon
}

// Examine runs every check.
func Examine(ctx context.Context, subject Subject) Report {
	e := exam{Subject: subject}
	if unit, found := systemctl.Find(subject.Dir); found {
		e.unit = &unit
	}
	if daemon := e.Status.Daemon; daemon != nil && daemon.Unresponsive {
		e.silent, e.Status.Daemon = daemon, nil
	}
	report := Report{Healthy: true}
	add := func(check string, finding Finding) {
		finding.Check = check
		report.Findings = append(report.Findings, finding)
		report.Healthy = report.Healthy && finding.Verdict != Broken
	}
	e.facilities(ctx, add)
	add("cgroup-v2", cgroupV2())
	add("tracking", e.tracking())
	add("directory", e.directory())
	add("filesystem", e.filesystem())
	add("free-space", e.freeSpace())
	// A unit's daemon does not inherit this process's limits.
	if e.Status.Daemon != nil || e.unit == nil && e.silent == nil {
		add("open-files", e.openFiles())
		add("processes", e.processes())
	}
	add("systemd", e.units(ctx))
	add("lingering", e.lingering())
	add("service-files", e.serviceFiles())
	add("daemon", e.daemon())
	if daemon := e.Status.Daemon; daemon != nil {
		add("config-path", e.configPath(*daemon))
		add("version", e.version(*daemon))
	}
	if e.StatusErr == nil {
		add("retained-locks", e.retainedLocks())
	}
	e.fleet(ctx, add)
	return report
}

func okf(format string, args ...any) Finding {
	return Finding{Verdict: OK, Detail: fmt.Sprintf(format, args...)}
}

func warning(detail, fix string) Finding { return Finding{Verdict: Warning, Detail: detail, Fix: fix} }

func broken(detail, fix string) Finding { return Finding{Verdict: Broken, Detail: detail, Fix: fix} }

// count is how many IDs are in one of the states.
func (e exam) count(states ...ipc.State) (n int) {
	for _, entry := range e.Status.IDs {
		if slices.Contains(states, entry.State) {
			n++
		}
	}
	return n
}
