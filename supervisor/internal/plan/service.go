package plan

import (
	"cmp"
	"encoding/json"
	"strings"
	"time"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
)

// Service has the fields of supervisor.Service.
type Service struct {
	ipc.Spec
	ResumeCommand             []string
	Requires                  []string
	User, Group               string
	DataDir, ResumeIfExists   string
	DynamicUser               bool
	AccessGroup               string
	Autostart                 bool
	MaxInstances, MaxStarting int
	QueueTimeout              time.Duration
	MoveCommand               func(to string) ([]string, error)
}

// ServiceName is the part of an ID that names its service, if it has one.
func ServiceName(id string) string {
	name, _, _ := strings.Cut(id, "@")
	return name
}

// Service finds the one that serves an ID at a socket, or with "" at its usual one.
func (p *Planner) Service(id, socket string) (service Service, declared bool, err error) {
	if p.Services == nil {
		return service, false, nil
	}
	return p.Services(id, cmp.Or(socket, p.Machine.Socket(id)))
}

// Known is false while the services cannot be read.
func (p *Planner) Known() bool { return p.ServicesKnown == nil || p.ServicesKnown() }

func (p *Planner) declared(id string, asked ipc.Spec) (*record.Launch, error) {
	service, declared, err := p.Service(id, asked.Socket)
	switch {
	case err != nil:
		return nil, refuse.With(ipc.KindInvalid, "%v", err)
	case !declared:
		return nil, nil
	case asked.Socket != "" && service.Socket != "" && asked.Socket != service.Socket:
		return nil, refuse.With(ipc.KindInvalid, "the service of %q names its own socket: change it there", id)
	}
	return &record.Launch{
		Spec: service.Spec, ResumeCommand: service.ResumeCommand, User: service.User, Group: service.Group,
		DataDir: service.DataDir, ResumeIfExists: service.ResumeIfExists, DynamicUser: service.DynamicUser,
		Definition: service.hash(), Overrides: &asked,
		Declared: true, Requires: service.Requires, AccessGroup: service.AccessGroup,
		MaxInstances: service.MaxInstances, MaxStarting: service.MaxStarting, QueueTimeout: service.QueueTimeout,
	}, nil
}

// Changed is true only if the ID is known to have last run another version of its service.
func (p *Planner) Changed(id string) bool {
	last, err := p.LastLaunch(id)
	if err != nil || last == nil || last.Overrides == nil {
		return false
	}
	now, err := p.declared(id, *last.Overrides)
	return err == nil && now != nil && now.Definition != last.Definition
}

// Caps are a service's max_instances and max_starting, where 0 is no cap, and its queue_timeout.
type Caps struct {
	Instances, Starting int
	Queue               time.Duration
}

// Caps goes by the ID alone, so that a caller's own command makes no way round them.
func (p *Planner) Caps(id string, launch record.Launch) Caps {
	if launch.Declared {
		return Caps{launch.MaxInstances, launch.MaxStarting, launch.QueueTimeout}
	}
	service, _, _ := p.Service(ServiceName(id), "") // A service has its caps even beside an error.
	return Caps{service.MaxInstances, service.MaxStarting, service.QueueTimeout}
}

// hash covers what a live child keeps until it is restarted.
func (service Service) hash() string {
	service.Restart = ""
	text, _ := json.Marshal(struct {
		ipc.Spec
		Rest [][]string
		// These are left out if unset, so that a life which an earlier release has started is not outdated.
		DataDir, ResumeIfExists string `json:",omitempty"`
		DynamicUser             bool   `json:",omitempty"`
	}{service.Spec, [][]string{service.ResumeCommand, {service.User, service.Group}}, service.DataDir, service.ResumeIfExists, service.DynamicUser})
	return ident.Hash(string(text))
}

// Started reports whether a life came from its ID's service. The first release's
// records do not say, but what only a service leads to gives them away.
func (service Service) Started(life record.Life, orderOfService bool) bool {
	if life.Definition != "" || life.Tree.Since != 0 || life.Attached {
		return life.Definition != ""
	}
	return life.AccessGroup != "" || orderOfService || len(service.Command) > 0 && life.CommandHash == record.HashCommand(service.Command)
}

// Outdates reports whether the service has changed since it started a life.
func (service Service) Outdates(life record.Life) bool {
	if life.Definition == "" {
		return life.CommandHash != record.HashCommand(service.Command)
	}
	return life.Definition != service.hash()
}
