package supervisor

import (
	"cmp"
	"crypto/rand"
	"strings"
	"time"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// plan decides what to run: the command asked for, else the ID's service, else
// what it last ran.
func (s *Supervisor) plan(id string, asked ipc.Spec) (record.Launch, error) {
	if len(asked.Command) > 0 {
		return record.Launch{Spec: asked}, nil
	}
	launch, err := s.declared(id, asked.Socket)
	if launch == nil && err == nil {
		if launch, err = s.records.Launch(id); err != nil && !record.Transient(err) {
			err = refuse(ipc.KindUnknownID, "the last command of %q is lost (%v): give it again after --", id, err)
		}
	}
	if err != nil {
		return record.Launch{}, err
	}
	if launch == nil || len(launch.Command) == 0 {
		return record.Launch{}, refuse(ipc.KindUnknownID, "%q matches no service and has not run before: give its command after --, or declare a service and run `holdfast reload`", id)
	}
	launch.Spec = spec.Override(launch.Spec, asked)
	if err := spec.Check(launch.Spec); err != nil {
		return record.Launch{}, refuse(ipc.KindInvalid, "%v", err)
	}
	return *launch, nil
}

func (s *Supervisor) declared(id, socket string) (*record.Launch, error) {
	if s.config.Services == nil {
		return nil, nil
	}
	service, ok, err := s.config.Services(id, cmp.Or(socket, s.machine.Socket(id)))
	switch {
	case err != nil:
		return nil, refuse(ipc.KindInvalid, "%v", err)
	case !ok:
		return nil, nil
	case socket != "" && service.Socket != "" && socket != service.Socket:
		return nil, refuse(ipc.KindInvalid, "the service of %q names its own socket: change it there", id)
	}
	return &record.Launch{
		Spec: service.Spec, ResumeCommand: service.ResumeCommand, User: service.User, Group: service.Group,
		Declared: true, Requires: service.Requires, AccessGroup: service.AccessGroup,
	}, nil
}

// newLife describes the next generation of an ID. The launch has been checked.
func (s *Supervisor) newLife(sl *slot, launch record.Launch) record.Life {
	ready, _ := spec.ParseReady(launch.Ready)
	signal, _ := spec.ParseSignal(launch.StopSignal)
	life := record.Life{
		Generation:   sl.memory.Generation + 1,
		Resumed:      sl.memory.BeenReady,
		Since:        time.Now(),
		Tree:         s.machine.Tree(sl.id),
		Socket:       cmp.Or(launch.Socket, s.machine.Socket(sl.id)),
		Ready:        ready,
		ReadyTimeout: cmp.Or(launch.ReadyTimeout, spec.DefaultReadyTimeout),
		KillGrace:    cmp.Or(launch.KillGrace, spec.DefaultKillGrace),
		StopSignal:   signal,
		ForceKill:    launch.ForceKill == nil || *launch.ForceKill,
		Launcher:     launch.Launcher,
		AccessGroup:  launch.AccessGroup,
		CommandHash:  commandHash(launch.Command),
		OutputFrom:   s.machine.OutputEnd(sl.id),
	}
	if life.Launcher {
		// A launcher may leave a server that others share, such as tmux. That
		// must not be in the ID's cgroup, or be taken for a later generation.
		life.Tree = proc.Tree{Tag: proc.TagFor(rand.Text())}
	}
	return life
}

func commandHash(command []string) string { return ident.Hash(strings.Join(command, "\x00")) }
