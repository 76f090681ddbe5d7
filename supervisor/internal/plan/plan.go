// Package plan decides what a request is to run, and on what terms. It reads the
// services and the last command, and changes nothing.
package plan

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/answer"
)

// Machine is what a Planner needs of the host.
type Machine interface {
	Tree(id string) proc.Tree
	Socket(id string) string
	NotifySocket(id string) string
	Prepare(id string, life record.Life, launch record.Launch) (proc.Command, error)
	CallerTraits(pid int) (*proc.Traits, error)
}

// Planner may wait for the disk in any of its methods.
type Planner struct {
	Machine Machine
	// LastLaunch returns what an ID last ran, or nil.
	LastLaunch func(id string) (*record.Launch, error)
	// These are as in supervisor.Config, and may be nil.
	Services      func(id, socket string) (service Service, declared bool, err error)
	ServicesKnown func() bool
	Fleet         Fleet
}

// Fleet is what a Planner needs of a fleet.Member.
type Fleet interface {
	Check() error
	Listed(id string) (fleet.Service, error)
}

// Request is an ensure, with what is learnt about it on the way.
type Request struct {
	ipc.EnsureRequest
	// Traits are the caller's, once they have been read.
	Traits *proc.Traits
}

// Known is what bears on a plan of an ID's present state.
type Known struct {
	// InFleet is true while it lives, or is ordered, with the scope fleet.
	InFleet bool
	// Attached is true if it last ran through `holdfast exec`.
	Attached bool
}

// Launch decides what to run: the command asked for, else the ID's service, else what it last ran.
func (p *Planner) Launch(id string, asked *Request, known Known) (record.Launch, error) {
	if len(asked.Command) > 0 {
		return p.ownCommand(id, asked, known)
	}
	launch, err := p.declared(id, asked.Spec)
	if launch == nil && err == nil {
		launch, err = p.lastLaunch(id, known)
	}
	if err != nil {
		return record.Launch{}, err
	}
	launch.Spec = spec.Override(launch.Spec, asked.Spec)
	return p.whole(id, *launch, asked.Scope)
}

func (p *Planner) ownCommand(id string, asked *Request, known Known) (record.Launch, error) {
	if asked.Scope == "" && known.InFleet {
		// This changes the request, so that it holds for an order too, and for the second half of a restart.
		asked.Scope = spec.ScopeFleet
	}
	if err := p.CheckScopeKnown(id, asked.Scope); err != nil && !asked.Ephemeral {
		return record.Launch{}, err
	}
	if asked.Traits == nil && asked.CallerPID > 0 && asked.Environ != nil {
		// The child of a caller that has gone, or that hides, gets the daemon's traits.
		traits, err := p.Machine.CallerTraits(asked.CallerPID)
		if record.Transient(err) {
			return record.Launch{}, fmt.Errorf("cannot read the caller's limits, so nothing was started: %w%s", err, answer.Remedy(err))
		}
		asked.Traits = traits
	}
	return p.whole(id, record.Launch{Spec: asked.Spec, Traits: asked.Traits}, asked.Scope)
}

func (p *Planner) lastLaunch(id string, known Known) (*record.Launch, error) {
	switch launch, err := p.LastLaunch(id); {
	case record.Unread(err):
		return nil, err
	case err != nil:
		return nil, refuse.With(ipc.KindUnknownID, "the last command of %q is lost (%v): give it again after --", id, err)
	case launch != nil && len(launch.Command) > 0:
		if launch.Overrides != nil && p.Known() {
			// It came from a service that has been removed, so only its caller's restart policy is left.
			launch.Restart = launch.Overrides.Restart
		}
		return launch, nil
	case known.Attached:
		return nil, refuse.With(ipc.KindUnknownID, "%q has run only through `holdfast exec`, which keeps no command: give one after --", id)
	}
	return nil, refuse.With(ipc.KindUnknownID, "%q matches no service and has not run before: give its command after --, or declare a service and run `holdfast reload`", id)
}

func (p *Planner) whole(id string, launch record.Launch, askedScope string) (record.Launch, error) {
	if err := spec.CheckWhole(launch.Spec); err != nil {
		return record.Launch{}, refuse.With(ipc.KindInvalid, "%v", err)
	}
	decide := p.Scope
	if launch.Declared && askedScope == "" {
		decide = p.listedScope // The launch has the scope that the files give it.
	}
	scope, err := decide(id, askedScope)
	launch.Scope = cmp.Or(scope, launch.Scope)
	return launch, err
}

// Move returns what is run to copy an ID's data to another host. That has the daemon's user,
// so it gets neither the directory nor the environment that the ID's own user can change.
func (p *Planner) Move(id, to string) (record.Launch, error) {
	service, _, err := p.Service(id, "")
	if !p.Known() {
		err = errors.New("the service files have mistakes, so there is no move_command to run: mend them, and run `holdfast reload`")
	}
	if err == nil && service.MoveCommand == nil {
		err = fmt.Errorf("the data of %q is on this host, and its service has no move_command here: add one, or copy the data yourself and pass --without-data", id)
	}
	var command []string
	if err == nil {
		command, err = service.MoveCommand(to)
	}
	if err != nil {
		return record.Launch{}, refuse.With(ipc.KindInvalid, "%v", err)
	}
	return record.Launch{DataDir: service.DataDir, Spec: ipc.Spec{
		Command: command, PreStart: command, Verbatim: true, Cwd: "/", Socket: service.Socket, Ready: string(spec.ReadyNone), Scope: spec.ScopeFleet,
	}}, nil
}

// TryOut says what can be known beforehand to keep a launch from starting.
func (p *Planner) TryOut(id string, life record.Life, launch record.Launch) error {
	life.Preparing = len(launch.PreStart) > 0 // The program may not exist until pre_start has made it.
	_, err := p.Machine.Prepare(id, life, launch)
	return cmp.Or(err, p.CheckFleet(life))
}
