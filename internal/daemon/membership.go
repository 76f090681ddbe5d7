package daemon

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/internal/lang/service"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/sys/atomicfile"
	"github.com/holdfast/holdfast/ipc"
)

// A host stays in its fleet whatever becomes of its files, on the last fleet block that
// worked. Otherwise a typo would make it fall silent, and have it fenced.

// membership is that block with its name filled in, and what the files then said of the services.
type membership struct {
	Version  int                      `json:"version"`
	Block    service.Fleet            `json:"block"`
	Services map[string]fleet.Service `json:"services"`
}

const membershipVersion = 1

func (d *daemon) membershipPath() string { return d.Dir.Join("fleet", "block.json") }

// loadMembership returns nil if there is none.
func (d *daemon) loadMembership() (*membership, error) {
	text, err := os.ReadFile(d.membershipPath())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var last membership
	if json.Unmarshal(text, &last) != nil || last.Version != membershipVersion || len(last.Block.Etcd) == 0 || last.Block.Heartbeat <= 0 {
		return nil, fmt.Errorf("%s is damaged, or from a later version", d.membershipPath())
	}
	return &last, nil
}

func (d *daemon) saveMembership(block service.Fleet, services map[string]fleet.Service) error {
	text, err := json.Marshal(membership{membershipVersion, block, services})
	if err != nil {
		return err
	}
	text = append(text, '\n')
	if stored, err := os.ReadFile(d.membershipPath()); err == nil && string(stored) == string(text) {
		return nil
	}
	return atomicfile.WriteDurably(d.membershipPath(), text)
}

func fleetServices(config *service.Config) map[string]fleet.Service {
	services := map[string]fleet.Service{}
	for name, spread := range config.Spreads() {
		services[name] = fleet.Service{Fleet: spread.Fleet, Local: spread.Local, MaxInstances: spread.MaxInstances}
	}
	return services
}

// prepareFleet comes before the supervisor opens, whose orders may claim at once.
// A bad block keeps only the fleet's IDs from starting.
func (d *daemon) prepareFleet(emit func(ipc.Event), mayFence bool) {
	warn := func(err error) {
		if err != nil {
			emit(ipc.Event{Type: "warning", Detail: err.Error()})
		}
	}
	d.fleet = fleet.New(fleet.Dir(d.Dir.Join("fleet")), emit)
	d.fleet.Recall()
	current := d.services.current.Load()
	d.fleet.Declare(fleetServices(current.Config))
	if current.Fleet != nil {
		warn(d.joinFleet(current.Config, mayFence, warn))
	}
	if d.fleet.Check() != nil {
		warn(d.stayInFleet(current))
	}
	if current.broken != nil && HasJoined(d.Dir) {
		d.fleet.Explain(brokenFiles(current.broken))
	}
}

// HasJoined is false only of a state directory that has never been in a fleet.
func HasJoined(dir places.Dir) bool {
	_, err := os.Stat(dir.Join("fleet"))
	return !errors.Is(err, fs.ErrNotExist)
}

// joinFleet puts the files' fleet block in force, and remembers it.
func (d *daemon) joinFleet(config *service.Config, mayFence bool, warn func(error)) error {
	settings, err := FleetSettings(config.Fleet)
	var untried bool
	if err == nil {
		untried, err = d.compareEtcd(*config.Fleet, *settings)
	}
	if err == nil {
		if !mayFence {
			settings.FenceAfter = 0
		}
		err = d.fleet.Configure(settings)
	}
	if err != nil {
		err = invalid("cannot use the fleet block: " + err.Error())
		d.fleet.Explain(err)
		return err
	}
	if untried {
		return nil
	}
	block := *config.Fleet
	block.Name = settings.Name
	if err := d.saveMembership(block, fleetServices(config)); err != nil {
		warn(fmt.Errorf("cannot store the fleet block, so a mistake in the files would take this host out of its fleet: %w", err))
	}
	return nil
}

// compareEtcd refuses a block with another way to etcd, if that fails or leads to another fleet
// while the last good one works. Untried is true if neither works, so that nothing tells which is right.
func (d *daemon) compareEtcd(block service.Fleet, settings fleet.Settings) (untried bool, _ error) {
	way := func(f service.Fleet) string {
		return fmt.Sprintf("%q", append([]string{f.CA, f.Cert, f.Key, f.User, f.PasswordFile}, f.Etcd...))
	}
	last, _ := d.loadMembership() // One that cannot be read is replaced.
	if last == nil || way(last.Block) == way(block) {
		return false, nil
	}
	ctx := context.Background() // Each endpoint has its own time to answer.
	settings.Name, settings.Prefix = last.Block.Name, last.Block.Prefix
	known, failure := fleet.Probe(ctx, settings)
	if failure == nil && (known || !d.fleet.HasRoster()) {
		return false, nil
	}
	var worksAsItWas bool
	if before, err := FleetSettings(&last.Block); err == nil {
		worksAsItWas, _ = fleet.Probe(ctx, *before) // If it fails, it is no better.
	}
	switch {
	case !worksAsItWas:
		return failure != nil, nil
	case failure != nil:
		return false, fmt.Errorf("%w; the last good block still works, and stays in force", failure)
	}
	return false, fmt.Errorf("its etcd has never heard of host %q, so it is another fleet's: put the endpoints back, or leave first with `holdfast fleet forget %[1]s`", last.Block.Name)
}

// stayInFleet puts the remembered block in force, if there is one. The error is then only a warning that says so.
func (d *daemon) stayInFleet(current *configuration) error {
	last, err := d.loadMembership()
	if last == nil {
		return err
	}
	settings, err := FleetSettings(&last.Block)
	if err == nil {
		err = d.fleet.Configure(settings)
	}
	if err != nil {
		err = invalid("cannot use the last good fleet block: " + err.Error())
		d.fleet.Explain(err)
		return err
	}
	if current.broken != nil {
		for name, service := range last.Services {
			service.Broken = true
			last.Services[name] = service
		}
		d.fleet.Declare(last.Services)
	}
	advice := "mend the files, and run `holdfast reload`"
	if current.broken == nil && current.Fleet == nil {
		advice = fmt.Sprintf("put the block back, or leave with `holdfast fleet forget %s`", last.Block.Name)
	}
	return fmt.Errorf("this host stays in its fleet as %q on its last good fleet block, and fences nobody: %s", last.Block.Name, advice)
}

// reloadFleet acts on files that have no mistakes.
func (d *daemon) reloadFleet() (warning string, _ error) {
	current := d.services.current.Load()
	warn := func(err error) {
		if err != nil {
			warning = err.Error()
			d.emit(ipc.Event{Type: "warning", Detail: warning})
		}
	}
	if current.Fleet != nil {
		err := d.joinFleet(current.Config, true, warn)
		return warning, err
	}
	if d.fleet.HasRoster() {
		warn(d.stayInFleet(current))
		return warning, nil
	}
	if err := d.fleet.Configure(nil); err != nil {
		return "", invalid("cannot leave the fleet: " + err.Error())
	}
	return "", atomicfile.Remove(d.membershipPath())
}

// leaveFleet is the deliberate way out for a host that knows of any service that is the fleet's.
func (d *daemon) leaveFleet() error {
	d.services.reloading.Lock()
	defer d.services.reloading.Unlock()
	if current := d.services.current.Load(); current.Fleet != nil || current.broken != nil {
		return &ipc.Error{Kind: ipc.KindConflict, Message: "this host would join again: take the fleet block out of its files, and run `holdfast reload` first"}
	}
	if err := d.fleet.Leave(d.ctx); err != nil {
		return err
	}
	return atomicfile.RemoveDurably(d.membershipPath())
}

// FleetSettings reads the files that a fleet block names.
func FleetSettings(block *service.Fleet) (*fleet.Settings, error) {
	name := block.Name
	if name == "" {
		var err error
		if name, err = os.Hostname(); err == nil {
			err = ident.CheckHost(name)
		}
		if err != nil {
			return nil, fmt.Errorf("%w; set name", err)
		}
	}
	client, err := etcd.New(etcd.Config{
		Endpoints: block.Etcd, CA: block.CA, Cert: block.Cert, Key: block.Key,
		User: block.User, PasswordFile: block.PasswordFile, Prefix: block.Prefix, Timeout: fleet.Timeout(block.Heartbeat),
	})
	if err != nil {
		return nil, err
	}
	return &fleet.Settings{
		Store: client, Prefix: block.Prefix, Name: name, Gateway: block.Gateway,
		Heartbeat: block.Heartbeat, FenceCommand: block.FenceCommand, FenceAfter: block.FenceAfter,
	}, nil
}
