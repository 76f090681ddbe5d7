package plan

import (
	"cmp"
	"crypto/rand"
	"time"

	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// Life describes the next generation of an ID. The launch has been checked, so all of it parses.
func (p *Planner) Life(id string, summary record.Summary, launch record.Launch) record.Life {
	port, _ := spec.ParsePort(launch.Port)
	signal, _ := spec.ParseSignal(launch.StopSignal)
	life := record.Life{
		Generation:   summary.Generation + 1,
		Resumed:      summary.BeenReady && (!summary.OnlyAttached || launch.Definition == ""),
		Since:        time.Now(),
		Tree:         p.Machine.Tree(id),
		Socket:       cmp.Or(launch.Socket, p.Machine.Socket(id)),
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
		CommandHash:  record.HashCommand(launch.Command),
	}
	if launch.MemoryMax != "" {
		life.Limits.MemoryBytes, _ = spec.ParseSize(launch.MemoryMax)
	}
	if launch.CPUMax != "" {
		life.Limits.CPUs, _ = spec.ParseCPU(launch.CPUMax)
	}
	life = WithPort(life, launch, port)
	if life.Ready.Kind == spec.ReadyNotify || life.Watchdog > 0 {
		life.Notify = p.Machine.NotifySocket(id)
	}
	if life.Launcher {
		// A launcher may leave a server that others share, such as tmux. That
		// must not be in the ID's cgroup, or be taken for a later generation.
		life.Tree = proc.Tree{Namespace: life.Tree.Namespace, Since: life.Tree.Since, Tag: proc.TagFor(rand.Text())}
	}
	return life
}

// LastLife describes the generation that an ID last had, in place of a record that cannot say.
func (p *Planner) LastLife(id string, summary record.Summary, launch record.Launch) record.Life {
	launch.Socket = cmp.Or(launch.Socket, summary.Socket)
	life := p.Life(id, summary, launch)
	life.Generation, life.Resumed = summary.Generation, summary.Resumed
	if life.AutoPort {
		life = WithPort(life, launch, summary.Port)
	}
	if len(launch.Command) == 0 {
		life.CommandHash = ""
	}
	return life
}

// AttachedLife describes the next generation as a caller that takes the ID for itself.
func (p *Planner) AttachedLife(id string, summary record.Summary, scope string, caller proc.Identity, terminal string) record.Life {
	life := p.Life(id, summary, record.Launch{Spec: ipc.Spec{Ready: string(spec.ReadyNone), Socket: summary.Socket, Scope: scope}})
	life.Attached, life.Terminal = true, terminal
	life.Tree.Root, life.Tree.Since = caller, caller.Start
	// The caller is not the daemon's child. It stays in the cgroup of its login session, and keeps its output.
	life.Tree.Reaper = proc.Identity{}
	life.Tree.Cgroup = ""
	life.Tree.Output = ""
	return life
}

// WithPort fills in all that depends on the port.
func WithPort(life record.Life, launch record.Launch, port int) record.Life {
	life.Port = port
	life.Ready = spec.ReadyAt(launch.Spec, port)
	life.StopCommand = launch.Expand(launch.StopCommand, life)
	life.BusyCheck = spec.WithPort(launch.BusyCheck, port, false)
	if launch.HealthCheck != "" {
		check, _ := spec.ParseHealth(spec.WithPort(launch.HealthCheck, port, false))
		life.Health = &record.Health{
			Check:    check,
			Interval: cmp.Or(launch.HealthInterval, spec.DefaultHealthInterval),
			Failures: cmp.Or(launch.HealthFailures, spec.DefaultHealthFailures),
		}
	}
	return life
}
