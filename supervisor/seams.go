package supervisor

import (
	"context"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
)

// All of the supervisor's IO goes through these two seams, so the simulation
// can crash it between any two effects.

// machine is processes and sockets. The real one is host.Host.
type machine interface {
	// Naming, which has no effect.
	Tree(id string) proc.Tree
	Socket(id string) string
	Prepare(id string, life record.Life, launch record.Launch) (proc.Command, error)
	Caller(pid int) (caller proc.Identity, terminal string, err error)

	// Acting.
	Vacate(ctx context.Context, life record.Life) (pid int, served bool, err error)
	Spawn(id string, life record.Life, command proc.Command) (proc.Identity, error)
	Signal(tree proc.Tree, signal unix.Signal) error
	Attend(id string, life record.Life) error
	Dismiss(id string, life record.Life)
	Forget(process proc.Identity)

	// Looking.
	Traces(id string) (bool, error)
	Survivor(tree proc.Tree) (survivor proc.Identity, alive bool, err error)
	Glance(life record.Life) (stamp uint64, err error)
	Server(ctx context.Context, life record.Life) (proc.Identity, error)
	Answers(ctx context.Context, life record.Life, command proc.Command) (proc.Identity, error)
	OutputEnd(id string) int64
	Tail(id string, life record.Life) []string

	// Waiting, until ctx ends.
	AwaitReady(ctx context.Context, id string, life record.Life, command proc.Command) (proc.Identity, error)
	AwaitProcess(ctx context.Context, process proc.Identity) (ipc.Exit, error)
	AwaitEmpty(ctx context.Context, tree proc.Tree) error

	Tracking() string
	Close()
}

// records is the disk. The real one is record.Store.
type records interface {
	IDs() ([]string, error)
	Load(id string) (record.Stored, error)
	Forget(id string) error

	Acquire(id, nonce string, life record.Life) (record.Claim, error)
	Inherit(id, nonce string) (record.Claim, error)
	SaveInstance(id string, life record.Life) error
	RemoveInstance(id, nonce string, permit release.Permit) error

	SaveMemory(id string, memory record.Memory) error
	Launch(id string) (*record.Launch, error)
	SaveLaunch(id string, launch record.Launch) error
	Order(id string) (*record.Order, error)
	SaveOrder(id string, order record.Order) error
	RemoveOrder(id string) error
}
