package plan

import (
	"errors"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
)

// Scope goes by the ID's service too, so that a caller's own command makes no way round that.
func (p *Planner) Scope(id, asked string) (string, error) {
	service, _, _ := p.Service(ServiceName(id), "") // A service has its scope even beside an error.
	switch {
	case service.Scope != spec.ScopeFleet:
		return p.listedScope(id, asked)
	case asked == spec.ScopeHost:
		return "", refuse.With(ipc.KindInvalid, "the service of %q has the scope fleet: change it there", id)
	}
	return spec.ScopeFleet, nil
}

// listedScope goes by the fleet's own list of its services, whatever this host's files say.
func (p *Planner) listedScope(id, asked string) (string, error) {
	if p.Fleet == nil {
		return asked, nil
	}
	switch listed, err := p.Fleet.Listed(id); {
	case err != nil && asked == "":
		return "", err
	case !listed.Fleet:
		return asked, nil
	case asked == spec.ScopeHost:
		return "", refuse.With(ipc.KindInvalid, "the service of %q is the fleet's, until `%s` takes it out", id, shell.Holdfast("fleet withdraw", ServiceName(id)))
	}
	return spec.ScopeFleet, nil
}

// LastScope is fleet if the ID's service says so, or if it last ran so.
func (p *Planner) LastScope(id string) (string, error) {
	last, err := p.LastLaunch(id)
	if record.Unread(err) {
		return "", err
	}
	if last != nil && last.Scope == spec.ScopeFleet && p.Fleet != nil && !errors.Is(p.Fleet.Check(), fleet.ErrNoFleet) {
		return spec.ScopeFleet, nil
	}
	if err := p.CheckScopeKnown(id, ""); err != nil {
		return "", err
	}
	return p.Scope(id, "")
}

// CheckScopeKnown is for a caller's own command. On a host of a fleet, service
// files that could not be read may give its ID the scope fleet.
func (p *Planner) CheckScopeKnown(id, asked string) error {
	if asked != "" || p.Fleet == nil || p.Known() {
		return nil
	}
	if err := p.Fleet.Check(); err != nil && !errors.Is(err, fleet.ErrNoFleet) {
		return refuse.With(ipc.KindInvalid, "cannot tell the scope of %q, unless --scope gives it: %v", id, err)
	}
	return nil
}

// CheckFleet says why a life can never have the claim in etcd that it needs.
func (p *Planner) CheckFleet(life record.Life) error {
	switch {
	case !life.Fleet:
		return nil
	case p.Fleet == nil:
		return refuse.With(ipc.KindInvalid, "only holdfast's own daemon can run an ID with the scope fleet")
	}
	return p.Fleet.Check()
}
