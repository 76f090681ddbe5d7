package daemon

import (
	"cmp"
	"net/http"
	"strconv"
	"strings"

	"github.com/holdfast/holdfast/internal/gateway/wake"
	"github.com/holdfast/holdfast/internal/lang/service"
	"github.com/holdfast/holdfast/ipc"
)

// serveWake is an ensure for a reverse proxy, which reads only a status and
// headers, and may show its client the whole of a refusal.
func (d *daemon) serveWake(w http.ResponseWriter, r *http.Request) (err error) {
	request, query := ipc.EnsureRequest{ID: r.PathValue("id"), Timeout: ipc.Duration(service.DefaultWakeTimeout)}, r.URL.Query()
	if query.Has("existing") {
		if request.Existing, err = strconv.ParseBool(query.Get("existing")); err != nil {
			return invalid("existing must be true or false")
		}
	}
	if query.Has("timeout") {
		if err := request.Timeout.UnmarshalText([]byte(query.Get("timeout"))); err != nil {
			return invalid("timeout: " + err.Error())
		}
	}
	var result ipc.Result
	if err = d.services.mayWake(request.ID); err == nil {
		result, err = backend{d.supervisor, d}.Ensure(r.Context(), request)
		err = wake.Judge(result, err)
	}
	if err != nil {
		wake.ReasonOf(err).Refuse(w)
		return nil
	}
	w.Header().Set("Holdfast-Upstream", cmp.Or(result.Address, "unix:"+result.Socket))
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(http.StatusNoContent)
	return nil
}

// mayWake admits a declared service, and those of its instances that a stranger may name.
func (s *services) mayWake(id string) error {
	name, instance, hasInstance := strings.Cut(id, "@")
	pattern, declared := s.current.Load().Instances(name)
	switch {
	case !s.known():
		return wake.Unavailable
	case !declared:
		return wake.UnknownID
	}
	if _, allowed := pattern.ID(name, instance); hasInstance && !allowed {
		return wake.InvalidInstance
	}
	return nil
}
