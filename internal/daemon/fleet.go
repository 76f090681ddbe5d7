package daemon

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strconv"

	"github.com/holdfast/holdfast/internal/base/httpjson"
	"github.com/holdfast/holdfast/internal/base/prom"
	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/ipc"
)

func (d *daemon) routeFleet(server *ipc.Server) {
	server.Handle("GET /v1/fleet", d.serveFleet)
	server.Handle("POST /v1/fleet/fence", fleetCall(d, d.fleet.Fence))
	server.Handle("POST /v1/fleet/attest", fleetCall(d, d.fleet.Attest))
	server.Handle("POST /v1/fleet/restored", fleetCall(d, d.fleet.Restored))
	server.Handle("GET /v1/fleet/homes", d.serveHomes)
	server.Handle("GET /v1/fleet/here", d.serveHere)
	server.Handle("POST /v1/fleet/move", answering(d.supervisor.Move))
	server.Handle("POST /v1/fleet/cordon", d.serveCordon(true))
	server.Handle("POST /v1/fleet/uncordon", d.serveCordon(false))
	server.Handle("POST /v1/fleet/forget", fleetCall(d, d.forgetHost))
	server.Handle("POST /v1/fleet/withdraw", fleetCall(d, func(ctx context.Context, request WithdrawRequest) (fleet.Listing, error) {
		return d.fleet.Withdraw(ctx, request.Service)
	}))
}

// WithdrawRequest names the service that the fleet is to let go of.
type WithdrawRequest struct {
	Service string `json:"service"`
}

// ForgetRequest names the host to retire. The answer is the same.
type ForgetRequest struct {
	Host string `json:"host"`
}

func (d *daemon) forgetHost(ctx context.Context, request ForgetRequest) (ForgetRequest, error) {
	if request.Host == d.fleet.HostName() && request.Host != "" {
		return request, d.leaveFleet()
	}
	return request, d.fleet.Forget(ctx, request.Host)
}

func (d *daemon) serveCordon(on bool) ipc.Handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		host, err := d.fleet.Cordon(r.Context(), on)
		if err == nil {
			httpjson.Write(w, http.StatusOK, host)
		}
		return err
	}
}

// Here lists the fleet's IDs that run on this host, or that it is due to start.
type Here struct {
	IDs []string `json:"ids"`
}

func (d *daemon) serveHere(w http.ResponseWriter, r *http.Request) error {
	// An arrival is deleted only once it has become an order, so these are read first.
	arrivals, err := d.fleet.Arrivals(r.Context())
	if err == nil {
		ids := append(d.supervisor.InFleet(), arrivals...)
		slices.Sort(ids)
		httpjson.Write(w, http.StatusOK, Here{slices.Compact(ids)})
	}
	return err
}

func (d *daemon) serveHomes(w http.ResponseWriter, r *http.Request) error {
	homes, err := d.fleet.Homes(r.Context(), r.URL.Query().Get("host"), r.URL.Query().Get("after"))
	if err == nil {
		httpjson.Write(w, http.StatusOK, homes)
	}
	return err
}

func (d *daemon) serveFleet(w http.ResponseWriter, r *http.Request) (err error) {
	limit := fleet.MaxPage
	if text := r.URL.Query().Get("limit"); text != "" {
		if limit, err = strconv.Atoi(text); err != nil || limit < 1 || limit > fleet.MaxPage {
			return invalid(fmt.Sprint("limit must be a whole number from 1 to ", fleet.MaxPage))
		}
	}
	status, err := d.fleet.Status(r.Context(), r.URL.Query().Get("after"), limit)
	if err == nil {
		httpjson.Write(w, http.StatusOK, status)
	}
	return err
}

// fleetCall goes on if the caller hangs up: half a fence helps nobody.
func fleetCall[Request, Reply any](d *daemon, call func(context.Context, Request) (Reply, error)) ipc.Handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		request, err := httpjson.Read[Request](r, httpjson.MaxBody)
		if err != nil {
			return err
		}
		reply, err := call(d.ctx, request)
		if err == nil {
			httpjson.Write(w, http.StatusOK, reply)
		}
		return err
	}
}

// writeFleet writes nothing for a host that is in none.
func writeFleet(page *prom.Page, member *fleet.Member, taken uint64) {
	counts, inFleet := member.Counts()
	if !inFleet {
		return
	}
	gauge := func(name, help string, value int) {
		page.Family("fleet_"+name, "gauge", help)
		page.Sample(float64(value))
	}
	joined := 0
	if counts.Joined {
		joined = 1
	}
	gauge("joined", "1 while this host can write to etcd under its name.", joined)
	gauge("claims", "IDs that this host has claimed.", counts.Claims)
	gauge("undelivered_releases", "Claims that have ended, and that etcd still has.", counts.Undelivered)
	gauge("silent_hosts", "Hosts whose heartbeat has stopped.", counts.SilentHosts)
	gauge("stranded_ids", "IDs that silent hosts hold.", counts.StrandedIDs)
	gauge("awaited_hosts", "Hosts that have yet to re-assert their claims after a restore.", counts.Awaited)
	page.Family("fleet_claims_taken_total", "counter", "Processes stopped because their claims had been taken.")
	page.Sample(float64(taken))
	page.Family("fleet_fences_total", "counter", "Fence commands that this host has run, by result.")
	page.Sample(float64(counts.Fences), prom.Label{"result", "succeeded"})
	page.Sample(float64(counts.FencesFailed), prom.Label{"result", "failed"})
}
