package daemon

import (
	"context"
	"net/http"
	"os"
	"strings"

	"github.com/holdfast/holdfast/internal/base/httpjson"
	"github.com/holdfast/holdfast/ipc"
)

// IDRequest names one ID.
type IDRequest struct {
	ID string `json:"id"`
}

// DisableRequest asks for an ID to be kept down.
type DisableRequest struct {
	ID     string `json:"id"`
	Reason string `json:"reason,omitempty"`
}

// RemoveRequest asks for an ID to be forgotten, and with Data for its directory to be deleted.
type RemoveRequest struct {
	ID   string `json:"id"`
	Data bool   `json:"data,omitempty"`
}

// ServiceTerms are what an exec takes on to run as its ID's service does.
type ServiceTerms struct {
	// Environ is as in an ipc.Spec.
	Environ    []byte `json:"environ"`
	Cwd        string `json:"cwd"`
	Umask      int    `json:"umask"`
	UID        int    `json:"uid"`
	GID        int    `json:"gid"`
	Groups     []int  `json:"groups"`
	NoNewPrivs bool   `json:"no_new_privs"`
}

// routeKeys adds what concerns an ID beyond its lives. No member of the access group may use it.
func (d *daemon) routeKeys(server *ipc.Server) {
	server.Handle("POST /v1/disable", answering(func(ctx context.Context, request DisableRequest) (ipc.Result, error) {
		return d.supervisor.Disable(ctx, request.ID, request.Reason)
	}))
	server.Handle("POST /v1/enable", answering(func(_ context.Context, request IDRequest) (ipc.Result, error) {
		return d.supervisor.Enable(request.ID)
	}))
	server.Handle("POST /v1/remove", answering(func(ctx context.Context, request RemoveRequest) (ipc.Result, error) {
		return d.supervisor.Remove(ctx, request.ID, request.Data)
	}))
	server.Handle("POST /v1/as-service", answering(d.serviceTerms))
}

func (d *daemon) serviceTerms(_ context.Context, request IDRequest) (ServiceTerms, error) {
	command, err := d.supervisor.AsService(request.ID)
	if err != nil {
		return ServiceTerms{}, err
	}
	s := ServiceTerms{
		Environ: []byte(strings.Join(command.Env, "\x00") + "\x00"), Cwd: command.Dir, Umask: command.Umask,
		UID: os.Geteuid(), GID: os.Getegid(), Groups: []int{}, NoNewPrivs: command.Traits != nil && command.Traits.NoNewPrivs,
	}
	if command.Credential == nil {
		own, err := os.Getgroups()
		s.Groups = append(s.Groups, own...)
		return s, err
	}
	s.UID, s.GID = int(command.Credential.Uid), int(command.Credential.Gid)
	for _, group := range command.Credential.Groups {
		s.Groups = append(s.Groups, int(group))
	}
	return s, nil
}

func answering[Request, Reply any](call func(context.Context, Request) (Reply, error)) ipc.Handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		request, err := httpjson.Read[Request](r, httpjson.MaxBody)
		if err != nil {
			return err
		}
		reply, err := call(r.Context(), request)
		if err == nil {
			httpjson.Write(w, http.StatusOK, reply)
		}
		return err
	}
}
