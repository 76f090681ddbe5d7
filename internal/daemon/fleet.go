package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"strconv"

	"github.com/holdfast/holdfast/internal/base/httpjson"
	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/base/prom"
	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/internal/lang/service"
	"github.com/holdfast/holdfast/ipc"
)

// prepareFleet comes before the supervisor opens, whose orders may claim at once.
// A bad block keeps only the fleet's IDs from starting.
func (d *daemon) prepareFleet(emit func(ipc.Event), mayFence bool) {
	d.fleet = fleet.New(fleet.Dir(d.Dir.Join("fleet")), emit)
	if err := d.configureFleet(mayFence); err != nil {
		emit(ipc.Event{Type: "warning", Detail: err.Error()})
	}
	if broken := d.services.current.Load().broken; broken != nil {
		// Only a host that has been in a fleet has this directory.
		if _, err := os.Stat(d.Dir.Join("fleet")); !errors.Is(err, fs.ErrNotExist) {
			d.fleet.Explain(brokenFiles(broken))
		}
	}
}

func (d *daemon) configureFleet(mayFence bool) (err error) {
	var settings *fleet.Settings
	if block := d.services.current.Load().Fleet; block != nil {
		if settings, err = FleetSettings(block); err == nil && !mayFence {
			settings.FenceAfter = 0
		}
	}
	if err == nil {
		err = d.fleet.Configure(settings)
	}
	if err != nil {
		err = invalid("cannot use the fleet block: " + err.Error())
		d.fleet.Explain(err)
	}
	return err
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

func (d *daemon) routeFleet(server *ipc.Server) {
	server.Handle("GET /v1/fleet", d.serveFleet)
	server.Handle("POST /v1/fleet/fence", fleetCall(d, d.fleet.Fence))
	server.Handle("POST /v1/fleet/attest", fleetCall(d, d.fleet.Attest))
	server.Handle("POST /v1/fleet/restored", fleetCall(d, d.fleet.Restored))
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
