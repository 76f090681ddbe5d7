package ipc

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"reflect"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/httpjson"
)

// Access says who, besides the daemon's user and root, may use the API.
type Access interface {
	// Group is the group whose members may read status and ensure declared services.
	Group() (gid uint32, ok bool)
	// Declared reports whether a declared service serves id.
	Declared(id string) bool
}

// authorize decides who may do what, anew for each request.
func (s *Server) authorize(w http.ResponseWriter, r *http.Request) error {
	caller := peerOf(r.Context())
	routes := s.routesFor(caller)
	if routes == nil {
		// The group has changed since this caller was let in.
		w.Header().Set("Connection", "close")
		return stranger(caller)
	}
	routes.ServeHTTP(w, r)
	return nil
}

func (s *Server) routesFor(caller peer) *http.ServeMux {
	if caller.owner {
		return s.owners
	}
	if s.config.Access != nil {
		if gid, ok := s.config.Access.Group(); ok && slices.Contains(caller.groups, gid) {
			return s.members
		}
	}
	return nil
}

func (s *Server) routeMembers() {
	s.members.Handle("GET /v1/status", Handler(s.status))
	s.members.Handle("POST /v1/ensure", Handler(s.ensureAsMember))
	if s.config.Metrics != nil {
		s.members.Handle("GET /metrics", s.config.Metrics)
	}
	s.members.Handle("/", Handler(func(http.ResponseWriter, *http.Request) error {
		return denied("the access group may only read status and ensure declared services")
	}))
}

func (s *Server) ensureAsMember(w http.ResponseWriter, r *http.Request) error {
	request, err := httpjson.Read[EnsureRequest](r, memberRequestBytes)
	body, _ := errors.AsType[*httpjson.BodyError](err)
	switch {
	case err != nil && (body == nil || !body.TooLarge):
		return err
	// Comparing with a bare request also refuses options that are added later.
	case err != nil, !reflect.DeepEqual(request, EnsureRequest{ID: request.ID, Timeout: request.Timeout, Existing: request.Existing, Anywhere: request.Anywhere}):
		return denied("the access group may name a service, but not give a command, environment, path or option")
	case !s.config.Access.Declared(request.ID):
		return denied("%q is not a declared service", request.ID)
	}
	result, err := s.config.Backend.Ensure(r.Context(), request)
	if err == nil {
		result.Output = nil // that is the log
		httpjson.Write(w, http.StatusOK, result)
	}
	return err
}

func stranger(caller peer) *Error {
	return denied("uid %d is not the daemon's user, root or a member of its access group", caller.uid)
}

func denied(format string, args ...any) *Error {
	return &Error{KindDenied, "access denied: " + fmt.Sprintf(format, args...)}
}

// peer is who was at the other end of a connection when it was made.
type peer struct {
	// owner is true for the daemon's own user and for root.
	owner  bool
	pid    int
	uid    uint32
	groups []uint32
}

type peerKey struct{}

func peerOf(ctx context.Context) peer {
	caller, _ := ctx.Value(peerKey{}).(peer)
	return caller
}

// identify finds out who has connected. One that cannot be told is a stranger.
func identify(conn net.Conn) (caller peer) {
	unixConn, ok := conn.(*net.UnixConn)
	if !ok {
		return caller
	}
	if raw, err := unixConn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			if cred, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
				caller = peer{cred.Uid == 0 || int(cred.Uid) == os.Geteuid(), int(cred.Pid), cred.Uid, append(peerGroups(fd), cred.Gid)}
			}
		})
	}
	return caller
}

// peerGroups asks the kernel rather than /etc/group, which knows neither
// directory services nor what a process has given up. x/sys has no wrapper.
func peerGroups(fd uintptr) []uint32 {
	for groups := make([]uint32, 32); ; {
		size := uint32(4 * len(groups))
		_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, fd, unix.SOL_SOCKET, unix.SO_PEERGROUPS,
			uintptr(unsafe.Pointer(&groups[0])), uintptr(unsafe.Pointer(&size)), 0)
		if errno == 0 {
			return groups[:size/4]
		}
		if errno != unix.ERANGE {
			return nil
		}
		groups = make([]uint32, size/4)
	}
}
