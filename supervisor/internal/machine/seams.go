package machine

import (
	"context"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/state/tenancy"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
)

// Seams is all of the supervisor's IO, so the simulation can crash it between any
// two effects. The real ones are host.Host and record.Store.
//
// A look has three answers: there, gone, and an error, which says that it cannot
// tell. A wait lasts until its context ends. None is called under a mutex.
type Seams struct {
	Names     Names
	Processes Processes
	Sockets   Sockets
	Upkeep    Upkeep
	Keys      Keys
	Records   Records
}

// Names describes things, and changes nothing.
type Names interface {
	Namespace() (*proc.Namespace, error)
	Tracking() string
	Tree(id string) proc.Tree
	Socket(id string) string
	NotifySocket(id string) string
	PortRange() (first, last int, err error)
	PortIsFree(port int) (bool, error)
	Prepare(id string, life record.Life, launch record.Launch) (proc.Command, error)
	Caller(pid int) (caller proc.Identity, terminal string, err error)
	CallerTraits(pid int) (*proc.Traits, error)
	Shortfall(child proc.Identity, wanted proc.Traits) string
}

// Processes starts, finds, signals and waits for them.
type Processes interface {
	Spawn(id string, life record.Life, command proc.Command) (proc.Identity, error)
	LimitedCgroup(id string, limits proc.Limits) (string, error)
	RunShell(ctx context.Context, script string, child proc.Command) (ipc.Exit, error)
	RunStopCommand(ctx context.Context, id string, life record.Life, child proc.Command) (ipc.Exit, error)
	RunFence(ctx context.Context, words []string, log string) (ipc.Exit, error)
	Signal(tree proc.Tree, signal unix.Signal) error
	SignalOne(process proc.Identity, signal unix.Signal) error

	Locate(id string, life record.Life) (tree proc.Tree, visible bool, err error)
	LostTree(id string) (tree proc.Tree, alive bool, err error)
	Survivor(tree proc.Tree) (survivor proc.Identity, alive bool, err error)
	Usage(tree proc.Tree) (memory int64, cpu time.Duration, err error)

	AwaitProcess(ctx context.Context, process proc.Identity) (ipc.Exit, error)
	AwaitLeader(ctx context.Context, id string, leader proc.Identity) (exit ipc.Exit, successor proc.Identity, err error)
	AwaitEmpty(ctx context.Context, tree proc.Tree) error
}

// Sockets tells whether a child is usable, and who serves its address.
type Sockets interface {
	ClearAddress(ctx context.Context, id string, life record.Life) (*host.Outsider, error)
	QuickCheck(life record.Life) (stamp uint64, err error)
	Connect(ctx context.Context, id string, life record.Life) (host.Server, error)
	Probe(ctx context.Context, id string, life record.Life, command proc.Command) (host.Server, error)
	AwaitReady(ctx context.Context, id string, life record.Life, command proc.Command) (host.Server, error)
	Extension(id string, since time.Time) time.Time
	Share(id string, life record.Life) error

	Connections(lives []record.Life) []host.Use
	LastLook(life record.Life) host.Use
	Check(ctx context.Context, life record.Life, check spec.Ready, command proc.Command) error
	AwaitWatchdog(ctx context.Context, id string, period time.Duration) error
}

// Upkeep is what is kept for a child while it lives: its output, statuses and notifications.
type Upkeep interface {
	Track(id string, life record.Life) error
	Update(id string, life record.Life)
	Forget(process proc.Identity)
	CleanUp(id string, life record.Life)
	OutOfMemory(life record.Life) bool
	OutputEnd(id string) int64
	Tail(id string, life record.Life) []string
	ForgetEndedNamespaces()
	Close(empty bool)
}

// Keys is what an ID has on the machine beyond its lives: its data directory and its user.
type Keys interface {
	Settle(id string, launch record.Launch) error
	Exists(path string) (bool, error)
	Disown(ctx context.Context, id string, deleteData bool) (tenancy.Disowned, error)
}

// Gateways are the proxies that may have connections to a child.
type Gateways interface {
	// Drain has them send a life no more requests, and waits for those that are
	// open. The error says that it has given up, which is no reason to put off a stop.
	Drain(ctx context.Context, id string, generation uint64) error
	// Drop is Drain that waits for nothing.
	Drop(id string, generation uint64)
	// Shed returns once they have closed their unused connections to a service's instances.
	Shed(ctx context.Context, service string)
}

// NoGateways is for a supervisor that has none.
type NoGateways struct{}

// Drain implements Gateways.
func (NoGateways) Drain(context.Context, string, uint64) error { return nil }

// Drop implements Gateways.
func (NoGateways) Drop(string, uint64) {}

// Shed implements Gateways.
func (NoGateways) Shed(context.Context, string) {}

// Records is the disk.
type Records interface {
	IDs() ([]string, error)
	Load(id string) (record.Stored, error)
	Forget(id string) error

	Reserve(id, nonce string) (record.Claim, error)
	Inherit(id, nonce string) (record.Claim, error)
	SaveInstance(id string, life record.Life) error
	RemoveInstance(id, nonce string, permit release.Permit) error

	SaveSummary(id string, summary record.Summary) error
	// SyncSummary returns once the summary that was last saved would survive a loss of power.
	SyncSummary(id string) error
	Launch(id string) (*record.Launch, error)
	SaveLaunch(id string, launch record.Launch) error
	SaveOrder(id string, order record.Order) error
	RemoveOrder(id string) error
	SaveBar(id string, bar record.Bar) error
}
