package supervisor

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"strings"
	"time"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// request is an ensure, with what is learnt about it on the way.
type request struct {
	ipc.EnsureRequest
	// traits are the caller's, once they have been read.
	traits *proc.Traits
	// ordered is true of an attempt that is itself carrying out an order.
	ordered bool
}

// plan decides what to run: the command asked for, else the ID's service, else
// what it last ran.
func (s *Supervisor) plan(sl *slot, asked *request) (record.Launch, error) {
	if len(asked.Command) > 0 {
		if asked.Scope == "" && sl.inFleet() {
			asked.Scope = spec.ScopeFleet // for the order too, and for the second half of a restart
		}
		if err := s.checkScopeKnown(sl.id, asked.Scope); err != nil && !asked.Ephemeral {
			return record.Launch{}, err
		}
		if asked.traits == nil && asked.CallerPID > 0 && asked.Environ != nil {
			var err error
			if asked.traits, err = s.names.CallerTraits(asked.CallerPID); record.Transient(err) {
				return record.Launch{}, fmt.Errorf("cannot read the caller's limits, so nothing was started: %w%s", err, remedy(err))
			} // a caller that has gone, or hides, gets the daemon's
		}
		return s.whole(sl.id, record.Launch{Spec: asked.Spec, Traits: asked.traits})
	}
	launch, err := s.declared(sl.id, asked.Spec)
	if launch == nil && err == nil {
		launch, err = s.lastLaunch(sl)
	}
	if err != nil {
		return record.Launch{}, err
	}
	launch.Spec = spec.Override(launch.Spec, asked.Spec)
	return s.whole(sl.id, *launch)
}

func (s *Supervisor) whole(id string, launch record.Launch) (_ record.Launch, err error) {
	if err := spec.CheckWhole(launch.Spec); err != nil {
		return record.Launch{}, refuse(ipc.KindInvalid, "%v", err)
	}
	if !launch.Declared || launch.Overrides.Scope != "" {
		launch.Scope, err = s.scopeOf(id, launch.Scope)
	}
	return launch, err
}

// tryOut says what can be known beforehand to keep a launch from starting.
func (s *Supervisor) tryOut(id string, life record.Life, launch record.Launch) error {
	life.Preparing = len(launch.PreStart) > 0 // which may make the program
	_, err := s.names.Prepare(id, life, launch)
	return cmp.Or(err, s.checkFleet(life))
}

func (s *Supervisor) declared(id string, asked ipc.Spec) (*record.Launch, error) {
	service, ok, err := s.service(id, asked.Socket)
	switch {
	case err != nil:
		return nil, refuse(ipc.KindInvalid, "%v", err)
	case !ok:
		return nil, nil
	case asked.Socket != "" && service.Socket != "" && asked.Socket != service.Socket:
		return nil, refuse(ipc.KindInvalid, "the service of %q names its own socket: change it there", id)
	}
	return &record.Launch{
		Spec: service.Spec, ResumeCommand: service.ResumeCommand, User: service.User, Group: service.Group,
		Definition: service.hash(), Overrides: &asked,
		Declared: true, Requires: service.Requires, AccessGroup: service.AccessGroup,
		MaxInstances: service.MaxInstances, MaxStarting: service.MaxStarting,
	}, nil
}

func (s *Supervisor) service(id, socket string) (service Service, declared bool, err error) {
	if s.config.Services == nil {
		return service, false, nil
	}
	return s.config.Services(id, cmp.Or(socket, s.names.Socket(id)))
}

func (s *Supervisor) servicesKnown() bool {
	return s.config.ServicesKnown == nil || s.config.ServicesKnown()
}

func (s *Supervisor) lastLaunch(sl *slot) (*record.Launch, error) {
	switch launch, err := s.records.Launch(sl.id); {
	case record.Unread(err):
		return nil, err
	case err != nil:
		return nil, refuse(ipc.KindUnknownID, "the last command of %q is lost (%v): give it again after --", sl.id, err)
	case launch != nil && len(launch.Command) > 0:
		if launch.Overrides != nil && s.servicesKnown() {
			launch.Restart = launch.Overrides.Restart // the policy went with the service
		}
		return launch, nil
	case sl.summary.Attached:
		return nil, refuse(ipc.KindUnknownID, "%q has run only through `holdfast exec`, which keeps no command: give one after --", sl.id)
	}
	return nil, refuse(ipc.KindUnknownID, "%q matches no service and has not run before: give its command after --, or declare a service and run `holdfast reload`", sl.id)
}

// newLife describes the next generation of an ID. The launch has been checked.
func (s *Supervisor) newLife(id string, summary record.Summary, launch record.Launch) record.Life {
	port, _ := spec.ParsePort(launch.Port)
	signal, _ := spec.ParseSignal(launch.StopSignal)
	life := record.Life{
		Generation:   summary.Generation + 1,
		Resumed:      summary.BeenReady,
		Since:        time.Now(),
		Tree:         s.names.Tree(id),
		Socket:       cmp.Or(launch.Socket, s.names.Socket(id)),
		AutoPort:     launch.Port == spec.PortAuto,
		IdleTimeout:  launch.IdleTimeout,
		Watchdog:     launch.Watchdog,
		Limits:       proc.Limits{Tasks: launch.TasksMax},
		ReadyTimeout: cmp.Or(launch.ReadyTimeout, spec.DefaultReadyTimeout),
		KillGrace:    cmp.Or(launch.KillGrace, spec.DefaultKillGrace),
		StopSignal:   signal,
		StopMode:     launch.StopMode,
		ForceKill:    launch.ForceKill == nil || *launch.ForceKill,
		Launcher:     launch.Launcher,
		Fleet:        launch.Scope == spec.ScopeFleet,
		AccessGroup:  launch.AccessGroup,
		Definition:   launch.Definition,
		Requires:     launch.Requires,
		CommandHash:  commandHash(launch.Command),
		OutputFrom:   s.upkeep.OutputEnd(id),
	}
	if launch.MemoryMax != "" {
		life.Limits.MemoryBytes, _ = spec.ParseSize(launch.MemoryMax)
	}
	if launch.CPUMax != "" {
		life.Limits.CPUs, _ = spec.ParseCPU(launch.CPUMax)
	}
	if life = withPort(life, launch, port); life.Ready.Kind == spec.ReadyNotify || life.Watchdog > 0 {
		life.Notify = s.names.NotifySocket(id)
	}
	if life.Launcher {
		// A launcher may leave a server that others share, such as tmux. That
		// must not be in the ID's cgroup, or be taken for a later generation.
		life.Tree = proc.Tree{Namespace: life.Tree.Namespace, Since: life.Tree.Since, Tag: proc.TagFor(rand.Text())}
	}
	return life
}

func commandHash(command []string) string { return ident.Hash(strings.Join(command, "\x00")) }
