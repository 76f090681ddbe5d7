package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/internal/sys/proc"
)

// ErrMismatch says that an address is served from outside the child's tree.
var ErrMismatch = errors.New("identity mismatch")

// Server is who answers at the address of a life.
type Server struct {
	// Process is the child's, and is zero if all that a launcher led to is an Outsider.
	Process proc.Identity
	// Listener is the inode of the socket that a launcher led to, if that can be seen.
	Listener uint64
	// Outsider is set if the listener is not the child's.
	Outsider *Outsider
	// Refusal is why it was not ready, if the wait for it was given up and more is known than that nothing listens.
	Refusal error
	// Exposed is true if, as it became ready, its chosen port was seen open on every interface.
	Exposed bool
}

// Outsider is a listener that is not the ID's to signal or to wait for.
type Outsider struct {
	Address string
	// PID is 0 if it cannot be seen. Owner is the other ID that it belongs to, if any.
	PID   int
	Owner string
	// Unknown is set if the look at the listener failed. It may then be the child's after all.
	Unknown error
}

func (o *Outsider) Error() string {
	switch {
	case o.Owner != "":
		return fmt.Sprintf("%s is served by another ID, %q", o.Address, o.Owner)
	case o.Unknown != nil:
		return fmt.Sprintf("holdfast cannot tell who serves %s: %v", o.Address, o.Unknown)
	case o.PID == 0:
		return fmt.Sprintf("%s is served by a process that holdfast cannot see", o.Address)
	}
	return fmt.Sprintf("%s is served by pid %d, which is not in the child's tree", o.Address, o.PID)
}

func mismatch(outsider *Outsider) error { return fmt.Errorf("%w: %w", ErrMismatch, outsider) }

// ClearAddress makes way for a spawn, under the ID's lock, unless an outsider
// already serves there. After an error nothing has been removed.
func (h *Host) ClearAddress(ctx context.Context, id string, life record.Life) (*Outsider, error) {
	if err := h.keepAlias(life.Socket); err != nil {
		return nil, err
	}
	if err := h.notePortBeforeSpawn(life); err != nil {
		return nil, err
	}
	address := life.Address()
	own := life.Port != 0 && !life.AutoPort && !life.Launcher
	if life.Ready.Kind == spec.ReadyTCP {
		address = life.Ready.Target
		own = life.Ready.Own
	}
	if life.Ready.Kind == spec.ReadyTCP || own {
		switch outsider, err := h.tcpOutsider(ctx, id, address, proc.Tree{}); {
		case errors.Is(err, probe.ErrNoListener):
		case err != nil || !own || outsider.Owner != "":
			return outsider, err
		case outsider.Unknown != nil:
			return nil, fmt.Errorf("the port is taken, and %w", outsider)
		default:
			return nil, fmt.Errorf("%w: stop it, or choose another port", outsider)
		}
	}
	pid, err := probe.Socket(life.Socket)
	if errors.Is(err, probe.ErrNoListener) {
		return nil, probe.RemoveDead(life.Socket)
	}
	if err != nil {
		return nil, err
	}
	listeners, err := listenersOf(life.Socket, pid, func(proc.Identity) (bool, error) { return true, nil })
	if err != nil {
		return nil, err
	}
	outsider, err := h.outsiderAmong(listeners, id, life.Socket, true)
	if err == nil && outsider.Owner == "" && life.Ready.Kind != spec.ReadySocket {
		err = fmt.Errorf("pid %d, which holdfast did not start, serves %s", pid, life.Socket)
	}
	return outsider, err
}

// QuickCheck is the cheapest sign that a life is still usable. It disturbs
// nobody. The stamp changes if the socket is replaced.
func (h *Host) QuickCheck(life record.Life) (stamp uint64, err error) {
	if life.Ready.Kind == spec.ReadySocket {
		if err := h.keepAlias(life.Socket); err != nil {
			return 0, err
		}
		return probe.Bound(life.Socket)
	}
	if life.Leader() == (proc.Identity{}) {
		return 0, nil
	}
	alive, err := life.Leader().Alive()
	if err == nil && !alive {
		err = proc.ErrGone
	}
	return 0, err
}

// Connect connects to a life, if its kind of readiness has an address, and
// returns who serves. The error may be probe.ErrNoListener or ErrMismatch; any
// other means unknown.
func (h *Host) Connect(ctx context.Context, id string, life record.Life) (server Server, err error) {
	switch life.Ready.Kind {
	case spec.ReadySocket:
		return h.socketServer(id, life)
	case spec.ReadyTCP:
		// A stranger may be a proxy that the child has had set up, as docker's is.
		server.Outsider, err = h.tcpOutsider(ctx, id, life.Ready.Target, life.Tree)
		if err != nil {
			return Server{}, err
		}
		if server.Outsider != nil && server.Outsider.Unknown != nil && life.Ready.Own {
			return Server{}, errors.New(server.Outsider.Error()) // A plain error is no mismatch, and blames nobody.
		}
		if server.Outsider != nil && (server.Outsider.Owner != "" || life.Ready.Own) {
			return Server{}, mismatch(server.Outsider)
		}
	}
	server.Process, err = h.senior(life)
	if oldest := server.Process; err == nil && life.Ready.Kind == spec.ReadyTCP && oldest != life.Tree.Root && oldest != life.Tree.Main {
		server.Process, err = h.oldestListener(id, life.Tree, oldest)
	}
	return server, err
}

func (h *Host) socketServer(id string, life record.Life) (Server, error) {
	pid, err := probe.Socket(life.Socket)
	if err != nil {
		return Server{}, err
	}
	ours := life.Tree.Owns
	if life.Launching() {
		ours = func(process proc.Identity) (bool, error) {
			owner, _ := h.ownerOf(process, id, false) // Without marks it reads nothing, and cannot fail.
			could, err := life.Tree.CouldHaveStarted(process)
			return could && owner == "", err
		}
	}
	// Another process may have the pid by now, so one that is not ours gets a second look.
	// A launcher gets none, because the forks of an older server would pass for its child.
	listeners, err := listenersOf(life.Socket, pid, func(caller proc.Identity) (bool, error) {
		if life.Launching() {
			return true, nil
		}
		return ours(caller)
	})
	if err != nil {
		return Server{}, err
	}
	for _, listener := range listeners {
		if owned, err := ours(listener); err != nil || owned && !life.Launching() {
			return Server{Process: listener}, err
		} else if owned {
			return launchedServer(listener, life.Socket)
		}
	}
	if len(listeners) > 0 || pid == 0 {
		outsider, err := h.outsiderAmong(listeners, id, life.Socket, !life.Launching())
		if err != nil || life.Launching() && pid != 0 {
			return Server{Outsider: outsider}, err
		}
		return Server{}, mismatch(outsider)
	}
	if _, err := probe.Bound(life.Socket); err != nil {
		return Server{}, err
	}
	// Something is bound there and no holder can be seen, so the holder hides its descriptors, as ssh-agent does.
	if life.Launching() {
		return Server{}, fmt.Errorf("cannot tell which process serves %s, since it does not let holdfast see its descriptors", life.Socket)
	}
	process, err := h.senior(life)
	return Server{Process: process}, err
}

// launchedServer notes which socket the process serves, so that its heirs can be told from strangers.
func launchedServer(process proc.Identity, socket string) (Server, error) {
	inodes, err := proc.ListeningAt(socket)
	for _, inode := range inodes {
		if holds, err := process.HasSocket(inode); holds || err != nil {
			return Server{Process: process, Listener: inode}, err
		}
	}
	return Server{Process: process}, err
}

// listenersOf finds out who is behind a socket on which pid called listen: that
// process, if it lives and will do, and otherwise those that hold the socket.
func listenersOf(socket string, pid int, willDo func(proc.Identity) (bool, error)) (listeners []proc.Identity, err error) {
	caller, err := proc.Identify(pid)
	// If /proc hides it there may be no listener to name, and the tree must then show who serves.
	hidden := errors.Is(err, proc.ErrHidden)
	var enough, alive bool
	if err == nil {
		enough, err = willDo(caller)
	}
	if err == nil {
		alive, err = caller.Alive()
	}
	if err != nil && !errors.Is(err, proc.ErrGone) && !hidden {
		return nil, err
	}
	if !alive || !enough {
		listeners, err = proc.SocketHolders(socket)
		if err != nil || len(listeners) > 0 || !alive {
			return listeners, err
		}
	}
	return []proc.Identity{caller}, nil
}

// outsiderAmong describes listeners that are not the child's.
func (h *Host) outsiderAmong(listeners []proc.Identity, id, address string, marksCount bool) (*Outsider, error) {
	outsider := &Outsider{Address: address}
	for _, listener := range listeners {
		owner, err := h.ownerOf(listener, id, marksCount)
		if err != nil && !errors.Is(err, proc.ErrGone) {
			return nil, err
		}
		if owner != "" {
			return &Outsider{Address: address, PID: listener.PID, Owner: owner}, nil
		}
		outsider.PID = cmp.Or(outsider.PID, listener.PID)
	}
	return outsider, nil
}

// senior is the process that stands for the tree when no listener names one.
func (h *Host) senior(life record.Life) (proc.Identity, error) {
	survivor, alive, err := h.Survivor(life.Tree)
	if err == nil && !alive {
		err = fmt.Errorf("%w: the child has ended", probe.ErrNoListener)
	}
	return survivor, err
}
