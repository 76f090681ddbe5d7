package doctor

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/holdfast/holdfast/internal/daemon"
	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/internal/lang/service"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// fleet adds nothing on a host that is in none.
func (e exam) fleet(ctx context.Context, add func(string, Finding)) {
	loaded, err := service.Load(e.Config)
	if err != nil {
		return // serviceFiles has said so
	}
	if loaded.Fleet == nil {
		intents, _ := os.ReadDir(e.Dir.Join("fleet", "intents"))
		if _, err := os.Stat(e.Dir.Join("fleet", "block.json")); err == nil {
			add("fleet", warning("the files have no fleet block, so this host stays in its fleet on its last good one",
				"put the block back and run `holdfast reload`, or leave with `holdfast fleet forget`"))
		} else if len(intents) > 0 {
			add("fleet", broken(fmt.Sprintf("%d claim(s) cannot be released without a fleet block", len(intents)), "put the block back, and run `holdfast reload`"))
		}
		return
	}
	var status fleet.Status
	if e.Status.Daemon != nil {
		status, err = e.Fleet(ctx)
		if refusal, ok := errors.AsType[*ipc.Error](err); ok && refusal.Kind == ipc.KindDenied {
			add("fleet", okf("not checked: only the daemon's user may"))
			return
		}
	}
	members(ctx, loaded.Fleet, add)
	add("fleet-fence", fenceCommand(loaded.Fleet))
	switch {
	case e.Status.Daemon == nil:
		add("fleet", warning("no daemon runs, so the other hosts take this one for silent", "`holdfast reload` starts one"))
	case err != nil:
		add("fleet", broken(err.Error(), "mend that, and run `holdfast reload`"))
	case status.Problem != "":
		add("fleet", broken(status.Problem, "mend that; the daemon keeps trying"))
	default:
		add("fleet", okf("joined as %s", status.Name))
		add("fleet-hosts", hosts(status))
		add("fleet-services", roster(status))
		add("fleet-history", history(status))
	}
}

func members(ctx context.Context, block *service.Fleet, add func(string, Finding)) {
	settings, err := daemon.FleetSettings(block)
	if err != nil {
		add("fleet-etcd", broken(err.Error(), "mend the fleet block, and run `holdfast reload`"))
		return
	}
	health := settings.Store.(*etcd.Client).Examine(ctx)
	const fix = "mend that; `etcdctl endpoint health` shows etcd's side"
	switch {
	case health.TwoClusters != nil:
		add("fleet-etcd", broken(sentences(append([]error{health.TwoClusters}, health.Failures...)), "`etcdctl member list` shows the members of each"))
	case len(health.Failures) == len(block.Etcd):
		add("fleet-etcd", broken(sentences(health.Failures), fix))
	case len(health.Failures) > 0:
		add("fleet-etcd", warning(sentences(health.Failures), fix))
	default:
		add("fleet-etcd", okf("%d of %[1]d members answer", len(block.Etcd)))
	}
	if len(health.Versions) > 0 {
		add("fleet-version", warning(sentences(health.Versions), "run etcd "+etcd.Supported))
	}
}

// sentences puts errors on one line.
func sentences(errs []error) string {
	return strings.ReplaceAll(errors.Join(errs...).Error(), "\n", "; ")
}

func fenceCommand(block *service.Fleet) Finding {
	if block.FenceCommand == nil {
		return okf("none, so a host that is lost for good needs `holdfast fleet attest`")
	}
	command, err := block.FenceCommand("HOST")
	if err == nil {
		_, err = proc.FindProgram(command[0], os.Getenv("PATH"), "/")
	}
	if err != nil {
		return broken(err.Error(), "mend fence_command, and run `holdfast reload`")
	}
	return okf("%s is there; only a trial shows that it works", command[0])
}

func hosts(status fleet.Status) Finding {
	const fix = "bring it back, or run `holdfast fleet fence HOST` or `holdfast fleet attest HOST WHY`"
	var stuck, homeless, silent []string
	for _, host := range status.Hosts {
		switch {
		case host.Awaited:
			stuck = append(stuck, host.Name+" is awaited after a restore, so no ID can be claimed")
		case host.State != fleet.Alive && host.IDs > 0:
			stuck = append(stuck, fmt.Sprintf("%s is silent, and holds %d ID(s)", host.Name, host.IDs))
		case host.State != fleet.Alive && host.Homes > 0:
			homeless = append(homeless, fmt.Sprintf("%s is %s, and is the home of %d ID(s)", host.Name, host.State, host.Homes))
		case host.State == fleet.Silent:
			silent = append(silent, host.Name+" is silent")
		}
	}
	switch {
	case stuck != nil:
		return broken(strings.Join(stuck, "; "), fix)
	case homeless != nil:
		return warning(strings.Join(homeless, "; "), "bring it back, or put their data on another host and run `holdfast fleet move ID HOST --without-data`")
	case silent != nil:
		return warning(strings.Join(silent, "; "), fix)
	}
	return okf("none of %d is silent", len(status.Hosts))
}

func roster(status fleet.Status) Finding {
	for _, service := range status.Services {
		if service.Waiting != "" {
			return warning(service.Waiting, "no ID of that service can start meanwhile; `holdfast fleet status` lists the hosts")
		}
	}
	return okf("%d on the roster, and none waits for a host", len(status.Services))
}

func history(status fleet.Status) Finding {
	if status.Uncompacted {
		return warning("etcd keeps over a million revisions, and at its quota no ID can start", "run etcd with --auto-compaction-retention=1h")
	}
	return okf("etcd keeps under a million revisions")
}
