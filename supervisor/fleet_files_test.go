package supervisor

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/ipc"
)

// ledger is a service whose keys have data, and are moved between hosts.
const ledger = "ledger"

// ledgerIDs are named after the hosts. The second one idles.
func ledgerIDs() []string { return []string{"ledger@a", "ledger@b", "ledger@c"} }

// drift is how the hosts' files differ.
type drift int

const (
	noDrift drift = iota
	// These are what the file of host c lacks.
	lacksScope
	lacksStorage
	lacksService
	// hostScopeFirst has each host begin with the scope host, and reload at a time of its own.
	hostScopeFirst
)

// serviceFile is what a host's files say of the workload's service.
type serviceFile struct{ declared, inFleet, local bool }

// files is a host's configuration, and what it has had to do with the roster.
type files struct {
	file serviceFile
	// broken is true while its daemon has had no good configuration, and loaded once any has.
	broken, loaded bool
	// announced is true while etcd has been told that the host declares the service.
	announced bool
	// heard is when its disk was first given the roster.
	heard moment
	// unawaited is true if the fleet had no reason to wait for it before the service came into force.
	unawaited bool
}

func (w workload) wholeFile() serviceFile { return serviceFile{w.service != "", true, w.local} }

func (w workload) firstFile(host string) serviceFile {
	switch {
	case w.drift == hostScopeFirst, w.drift == lacksScope && host == "c":
		return serviceFile{declared: true}
	case w.drift == lacksStorage && host == "c":
		return serviceFile{declared: true, inFleet: true}
	case w.drift == lacksService && host == "c":
		return serviceFile{}
	}
	return w.wholeFile()
}

// loadFiles is for a daemon that starts. If they have a mistake, it goes by the last good ones. It needs the mutex held.
func (h *simHost) loadFiles() map[string]fleet.Service {
	h.broken = h.loaded && h.fleet.drift != noDrift && h.chance(20)
	h.loaded = true
	h.log("its files are %+v, and broken is %t", h.file, h.broken)
	return h.fleet.spreads(h.file, h.broken)
}

func (w workload) spreads(file serviceFile, broken bool) map[string]fleet.Service {
	if !file.declared {
		return nil
	}
	service := fleet.Service{Fleet: file.inFleet, Local: file.local, Broken: broken}
	if w.service == "pool" {
		service.MaxInstances = simCap
	}
	return map[string]fleet.Service{w.service: service}
}

// findInFiles is Config.Services. An ID of no service has the scope fleet as if each caller had asked for that.
func (h *simHost) findInFiles(id, socket string) (service Service, declared bool, err error) {
	if h.fleet.service != ledger {
		service, declared, err = h.findService(id, socket)
		service.Scope = spec.ScopeFleet
		return service, declared, err
	}
	now := read(h.world, func() files { return h.files })
	if now.broken || !now.file.declared {
		return service, false, nil
	}
	service.Spec = simSpec()
	service.MoveCommand = func(to string) ([]string, error) { return []string{"copy", to}, nil }
	if id == ledgerIDs()[1] {
		service.IdleTimeout, service.BusyCheck = ipc.Duration(simIdleTimeout), id
	}
	if now.file.inFleet {
		service.Scope = spec.ScopeFleet
	}
	if now.file.local || h.fleet.local && !now.file.inFleet {
		service.DataDir = "data"
	}
	return service, true, nil
}

// reloadFiles does what the daemon's reload does, in the same order.
func (h *simHost) reloadFiles(file serviceFile) {
	h.ask(ledger, verb{name: fmt.Sprintf("a reload to %+v", file), send: func(s *Supervisor) (ipc.Result, error) {
		member := s.fleet.(witnessed)
		member.Declare(h.fleet.spreads(file, false))
		h.do(func() {
			if !member.wired.dead() {
				h.file, h.broken = file, false
			}
		})
		var err error
		h.alone(func() { err = member.wired.configure(member.Member) })
		ctx := context.Background()
		return ipc.Result{}, errors.Join(err, s.Reload(ctx), member.Unclaimed(ctx))
	}})
}

// pickLedger mostly keeps each key to one host for as long as the fleet does not.
func (h *simHost) pickLedger(random *rand.Rand) string {
	if read(h.world, func() bool { return !h.file.inFleet && !h.heard.happened() }) && random.IntN(8) > 0 {
		return ledger + "@" + h.name
	}
	return ledgerIDs()[pick(random, 0, 0, 0, 1, 1, 2)]
}

// vary adds what a gateway asks for, and has some callers bring a command where the files have none.
func (h *simHost) vary(request *ipc.EnsureRequest, random *rand.Rand) {
	if !h.fleet.declares(request.ID) {
		return
	}
	request.Existing, request.Anywhere = random.IntN(4) == 0, random.IntN(2) == 0
	if read(h.world, func() bool { return h.broken || !h.file.declared }) && random.IntN(3) > 0 {
		request.Spec = simSpec()
	}
}

// The methods below need the mutex held.

// mayBeUnaware is true of a host that the fleet has not waited for, if it had yet to hear of the service shortly before then.
func (h *simHost) mayBeUnaware(then moment) bool {
	return (h.unawaited || !h.fleet.inForce.happened()) && (!h.heard.happened() || then.time.Sub(h.heard.time) < noticeTime)
}

// answersAlone is true if neither its files nor the fleet can have told the host that the service is the fleet's.
func (h *simHost) answersAlone(c call) bool {
	alone := (!h.file.inFleet || h.broken) && h.mayBeUnaware(c.began)
	if alone {
		h.excuse(unheardService)
	}
	return alone
}

// judgeUnclaimedStart is for a life that begins with the scope host.
func (h *simHost) judgeUnclaimedStart(id string) {
	h.counts["starts with the scope host"]++
	key := h.fleet.key(id)
	switch {
	case !h.fleet.inForce.happened():
	case h.mayBeUnaware(h.now()):
		h.excuse(unheardService)
		key.doubt(unheardService)
	default:
		h.violate("%s: started unclaimed, though the fleet has granted claims for its service", id)
	}
}

// noteUnclaimedLock is for a start with the scope host that has come so far that its records may say that it ran.
func (h *simHost) noteUnclaimedLock(id string) {
	key := h.fleet.key(id)
	key.arrive(h.name)
	key.ranUnclaimed[h] = true
	if len(key.ranUnclaimed) > 1 {
		key.doubt(splitKey)
	}
}
