package host

import (
	"context"
	"errors"
	"fmt"
	"net"
	"runtime"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// portLife is a life with a chosen port, whose one process holds the listeners.
func portLife(t *testing.T, r *rig, port int, listeners ...net.Listener) record.Life {
	life := socketLife(r)
	life.Port = port
	life.AutoPort = true
	life.Ready = spec.Ready{Kind: spec.ReadyTCP, Target: spec.Loopback(port), Own: true}
	life.Tree = holding(t, listeners...)
	return life
}

func TestAChildsListenerIsToldFromAStrangers(t *testing.T) {
	withAndWithoutNetlink(t, func(t *testing.T) {
		r := newRig(t)
		listener := listen(t, "tcp", "127.0.0.1:0")
		owner := portLife(t, r, portOf(listener), listener)
		server, err := r.Connect(t.Context(), "a", owner)
		check.NoError(t, err)
		check.Same(t, "the server", server, Server{Process: owner.Tree.Root})

		_, err = r.Connect(t.Context(), "b", portLife(t, r, portOf(listener)))
		check.Same(t, "whether it is a mismatch", errors.Is(err, ErrMismatch), true)
		check.Mentions(t, errorText(err), fmt.Sprint("pid ", owner.Tree.Root.PID))
	})
}

func TestALookThatFailsBlamesNoStranger(t *testing.T) {
	r := newRig(t)
	listener := listen(t, "tcp", "127.0.0.1:0")
	life := portLife(t, r, portOf(listener), listener)
	refuse(t, unix.SYS_SOCKET, 0, unix.AF_NETLINK, unix.EAFNOSUPPORT)
	refuse(t, unix.SYS_OPENAT, 2, unix.O_RDONLY|unix.O_CLOEXEC, unix.EACCES)
	_, err := r.Connect(t.Context(), "a", life)
	check.Same(t, "whether it is a mismatch", errors.Is(err, ErrMismatch), false)
	check.Mentions(t, errorText(err), "cannot tell who serves", "cannot list sockets", "AF_NETLINK")
	check.Same(t, "whether a timeout would tell of it", isWorthTelling(err, life), true)
}

// listenAs makes a listener that belongs to a user.
func listenAs(t *testing.T, uid int) net.Listener {
	runtime.LockOSThread()
	check.NoError(t, unix.Setfsuid(uid))
	defer func() { check.NoError(t, unix.Setfsuid(0)) }()
	return listen(t, "tcp", "127.0.0.1:0")
}

func TestAChildThatHidesItsDescriptorsIsJudgedByItsUser(t *testing.T) {
	needRoot(t)
	r := newRig(t)
	own := listenAs(t, 65534)
	foreign := listenAs(t, 65000)
	life := portLife(t, r, portOf(own))
	misled := portLife(t, r, portOf(foreign))
	life.Tree = hiding(t, own)
	misled.Tree = life.Tree
	dropCapabilities(t, unix.CAP_SYS_PTRACE)

	_, err := r.Connect(t.Context(), "a", life)
	check.NoError(t, err)
	_, err = r.Connect(t.Context(), "a", misled)
	check.Mentions(t, errorText(err), "cannot tell who serves", "uid 65000", "CAP_SYS_PTRACE")
	check.Mentions(t, errorText(r.whereabouts(misled)), "its user listened on", own.Addr().String())
}

func TestAChildThatListensElsewhereIsToldWhere(t *testing.T) {
	withAndWithoutNetlink(t, func(t *testing.T) {
		r := newRig(t)
		onIPv6 := listen(t, "tcp", "[::1]:0")
		ownPort := listen(t, "tcp", "127.0.0.1:0")
		onSocket := listen(t, "unix", string(r.dir)+"/other")

		check.Same(t, "the word on ::1", errorText(r.whereabouts(portLife(t, r, portOf(onIPv6), onIPv6))),
			fmt.Sprintf("it listened on %s instead: tell it to bind 127.0.0.1", onIPv6.Addr()))
		check.Mentions(t, errorText(r.whereabouts(portLife(t, r, 1, ownPort, onSocket))), ownPort.Addr().String(), onSocket.Addr().String(), "$PORT")
		check.NoError(t, r.whereabouts(portLife(t, r, 1)))

		checked := portLife(t, r, portOf(ownPort), ownPort)
		checked.Ready = spec.Ready{Kind: spec.ReadyCheck, Target: "false"}
		check.NoError(t, r.whereabouts(checked))
		checked.Port = 1
		check.Mentions(t, errorText(r.whereabouts(checked)), ownPort.Addr().String(), "$PORT")

		life := socketLife(r)
		life.Tree = holding(t, ownPort)
		for patience := 100 * time.Millisecond; ; patience *= 2 { // a loaded machine needs longer for the look
			life.ReadyTimeout = ipc.Duration(patience)
			ctx, cancel := context.WithTimeout(t.Context(), patience)
			server, _ := r.AwaitReady(ctx, "a", life, proc.Command{})
			cancel()
			if server.Refusal != nil || patience > 20*time.Second {
				check.Mentions(t, errorText(server.Refusal), ownPort.Addr().String(), "$HOLDFAST_SOCKET")
				return
			}
		}
	})
}
