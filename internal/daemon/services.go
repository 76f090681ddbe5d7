package daemon

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/service"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor"
)

// services is the configuration in force.
type services struct {
	reloading sync.Mutex
	current   atomic.Pointer[configuration]
}

type configuration struct {
	*service.Config
	accessGID uint32
	// broken is why the daemon has had no good configuration since it started.
	broken error
}

// load replaces the configuration, unless the files have a mistake. Announce, if set, sees the new one first.
func (s *services) load(path string, announce func(*service.Config)) error {
	loaded, err := service.Load(path)
	next := &configuration{Config: loaded}
	if err == nil && loaded.AccessGroup != "" {
		if next.accessGID, err = host.GroupID(loaded.AccessGroup); err != nil {
			err = fmt.Errorf("cannot use the access block: %w", err)
		}
	}
	if err != nil {
		if before := s.current.Load(); before != nil && before.broken == nil {
			return err
		}
		empty, _ := service.Compile(nil, path)
		next = &configuration{Config: empty, broken: err}
	}
	if announce != nil && err == nil {
		announce(loaded)
	}
	s.current.Store(next)
	return err
}

func (s *services) find(id, socket string) (supervisor.Service, bool, error) {
	current := s.current.Load()
	service, ok, err := current.Service(id, socket)
	group := current.AccessGroup
	if service.Private {
		group = ""
	}
	return supervisor.Service{
		Spec: service.Spec, ResumeCommand: service.ResumeCommand, Requires: service.Requires,
		DataDir: service.DataDir, ResumeIfExists: service.ResumeIfExists, DynamicUser: service.DynamicUser,
		User: service.User, Group: service.Group, AccessGroup: group, Autostart: service.Autostart,
		MaxInstances: service.MaxInstances, MaxStarting: service.MaxStarting, QueueTimeout: service.QueueTimeout, MoveCommand: service.MoveCommand,
	}, ok, err
}

func (s *services) known() bool { return s.current.Load().broken == nil }

// Group implements ipc.Access.
func (s *services) Group() (uint32, bool) {
	current := s.current.Load()
	return current.accessGID, current.AccessGroup != ""
}

// Declared implements ipc.Access.
func (s *services) Declared(text string) bool {
	id, err := ident.Parse(text)
	if err != nil {
		return false
	}
	// An instance that does not fit its service is for ensure to explain.
	_, declared, err := s.current.Load().Service(id, "/socket")
	return declared || err != nil
}

// explain tells a caller who relied on the service files that they are broken.
func (s *services) explain(request ipc.EnsureRequest, result ipc.Result, err error) (ipc.Result, error) {
	broken := s.current.Load().broken
	if broken == nil || len(request.Command) > 0 {
		return result, err
	}
	if refusal, ok := errors.AsType[*ipc.Error](err); ok && refusal.Kind == ipc.KindUnknownID {
		return result, brokenFiles(broken)
	}
	if result.Warning == "" {
		result.Warning = "the service files have mistakes, so the ID's last command stands; `holdfast reload` shows them"
	}
	return result, err
}

func brokenFiles(why error) error {
	return invalid("the service files have mistakes; mend them and run `holdfast reload`: " + brief(why))
}

// brief leaves out the source snippets, which may show the values of an env.
func brief(err error) string {
	if problems, ok := errors.AsType[*hclfile.Problems](err); ok {
		return problems.Brief()
	}
	return err.Error()
}

// Reloaded answers a reload.
type Reloaded struct {
	Services []string `json:"services"`
	Warning  string   `json:"warning,omitempty"`
}

// reload changes what later spawns run, and never stops a running child.
func (d *daemon) reload() (Reloaded, error) {
	d.services.reloading.Lock()
	defer d.services.reloading.Unlock()
	before := d.services.current.Load()
	if err := d.services.load(d.Config, func(next *service.Config) { d.fleet.Declare(fleetServices(next)) }); err != nil {
		d.emit(ipc.Event{Type: "config.rejected", Detail: brief(err)})
		return Reloaded{}, &ipc.Error{Kind: ipc.KindInvalid, Message: "the last good configuration stays in force:\n" + err.Error()}
	}
	names := append([]string{}, d.services.current.Load().Names()...)
	d.metrics.declare(names)
	d.emit(ipc.Event{Type: "config.reloaded", Detail: fmt.Sprintf("%d services", len(names))})
	warning, err := d.reloadFleet()
	return Reloaded{names, warning}, errors.Join(err, d.supervisor.Reload(d.ctx), d.apply(before.Autostart()), d.fleet.Unclaimed(d.ctx))
}

// apply acts on the configuration in force. It leaves alone the services that
// were autostarted before, which may have ended for good since.
func (d *daemon) apply(started []string) error {
	current := d.services.current.Load()
	err := errors.Join(d.control.share(current.AccessGroup != ""), d.flows.configure(current), d.exporter.configure(current.MetricsListen))
	for _, name := range current.Autostart() {
		if !slices.Contains(started, name) {
			err = errors.Join(err, d.supervisor.Autostart(d.ctx, name))
		}
	}
	if err != nil {
		d.emit(ipc.Event{Type: "warning", Detail: err.Error()})
	}
	return err
}
