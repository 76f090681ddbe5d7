package fleet

import (
	"context"
	"crypto/rand"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/ipc"
)

// MoveRequest asks for an ID to be moved to Host, or with no Host to one that is chosen.
type MoveRequest struct {
	ID   string `json:"id"`
	Host string `json:"host,omitempty"`
	// WithoutData is the operator's word that Host has all the data that the ID is to have.
	WithoutData bool `json:"without_data,omitempty"`
}

// Move is one that this host carries out under its claim.
type Move struct {
	To string
	// directory is the token that To had before any data was copied.
	directory string
	// Generation and Expected are as in a Memory.
	Generation uint64
	Expected   bool
	// Start asks that host to start the ID, with the policy Restart or else its service's.
	Start   bool
	Restart string
}

// PlanMove begins a Move to the host that is named, if that is fit for the ID, or with
// no name to another that is chosen. It takes over any start that this host still owes the ID.
func (m *Member) PlanMove(ctx context.Context, id, name string) (Move, error) {
	v, err := m.inForce()
	if err != nil {
		return Move{}, err
	}
	to, err := m.destination(ctx, v, id, name)
	if err != nil {
		return Move{}, unavailable(err)
	}
	results, err := v.read(ctx, etcd.Get(v.keys.arrival(v.Name, id)))
	if err != nil {
		return Move{}, unavailable(err)
	}
	owed := results[0].Value()
	return Move{To: to.Name, directory: decode[hostValue](to.record).Token, Start: owed != "", Restart: decode[arrivalValue](owed).Restart}, nil
}

func (m *Member) destination(ctx context.Context, v *view, id, name string) (none described, _ error) {
	service := serviceOf(id)
	if name == "" {
		fit, err := m.candidates(ctx, v, service)
		if err != nil {
			return none, err
		}
		if chosen := choose(fit, service, true); chosen != nil {
			return chosen.described, nil
		}
		return none, refuse.With(ipc.KindConflict, "no other host is alive, uncordoned and up to date, and declares the service %q: see `holdfast fleet status`", service)
	}
	if err := ident.CheckHost(name); err != nil {
		return none, refuse.With(ipc.KindInvalid, "%v", err)
	}
	hosts, err := m.describe(ctx, v, []string{name}, false)
	if err != nil {
		return none, err
	}
	if hosts[0].record == "" {
		return none, errNoHost(name)
	}
	if why := (candidate{described: hosts[0]}).unfit(service); why != "" {
		return none, refuse.With(ipc.KindConflict, "host %q %s, so it cannot take %q: see `holdfast fleet status`", name, why, id)
	}
	return hosts[0], nil
}

func errNoHost(name string) error {
	return refuse.With(ipc.KindNotFound, "the fleet has no host %q: `holdfast fleet status` lists them", name)
}

// Rehome makes another host the ID's. A copy can take long, so that host is looked at again.
func (m *Member) Rehome(ctx context.Context, id string, move Move) error {
	v, err := m.inForce()
	if err != nil {
		return err
	}
	if _, err := m.destination(ctx, v, id, move.To); err != nil {
		return unavailable(err)
	}
	e := asHolder(id, func(f facts) Memory {
		return Memory{
			Host: move.To, Directory: move.directory, Generation: move.Generation,
			Ready: f.memory.Ready, Expected: move.Expected, Disabled: f.memory.Disabled,
		}
	})
	// Without these, an ID could arrive just after its new host was drained or forgotten.
	e.needs = []etcd.Condition{etcd.Is(v.keys.cordon(move.To), ""), etcd.Is(v.keys.forgotten(move.To), "")}
	if move.Start {
		e.also = []etcd.Op{etcd.Put(v.keys.arrival(move.To, id), encode(arrivalValue{thisVersion(), move.Restart, rand.Text()}))}
	}
	return m.amend(ctx, e)
}
