package cli

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/daemon"
	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/lang/service"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/ipc"
)

func (a *app) fleetCommand() *cobra.Command {
	return groupOf(&cobra.Command{
		Use:   "fleet",
		Short: "See, drain and repair the hosts that share IDs through etcd",
		Long: `With a fleet block in the service files, an ID with --scope fleet runs on at
most one host. A host that falls silent keeps its IDs until it comes back, is
fenced, or someone attests that nothing runs there.`,
		Example: "  holdfast fleet status",
	}, a.fleetStatusCommand(), a.homesCommand(), a.moveCommand(), a.cordonCommand(), a.uncordonCommand(), a.drainCommand(), a.forgetCommand(),
		a.withdrawCommand(), a.fenceCommand(), a.attestCommand(), a.restoredCommand())
}

func (a *app) fleetStatusCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "status",
		Short: "List the fleet's hosts, and which IDs each holds",
		Long: `List the hosts, the fleet's services, and the IDs that are held or disabled, as
etcd has them. A host is alive, silent, or freed by a fence or an attestation.`,
		Example: `  holdfast fleet status
  holdfast fleet status --json | jq '.hosts[] | select(.state == "silent")'`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			status, err := a.fleetStatus(command.Context())
			if err != nil {
				return err
			}
			if status.Problem != "" {
				a.warnf("warning: %s", shell.Printable(status.Problem))
			}
			if a.json {
				return printJSON(a, status)
			}
			return a.printFleet(status)
		},
	}
}

// fleetStatus reads every page.
func (a *app) fleetStatus(ctx context.Context) (fleet.Status, error) {
	status, err := get[fleet.Status](ctx, a, "/v1/fleet")
	for err == nil && status.Next != "" {
		var more fleet.Status
		more, err = get[fleet.Status](ctx, a, "/v1/fleet?after="+url.QueryEscape(status.Next))
		status.IDs, status.Next = append(status.IDs, more.IDs...), more.Next
	}
	return status, err
}

// fleetOverview is the hosts without the IDs. It never starts the daemon.
func (a *app) fleetOverview(ctx context.Context) (fleet.Status, error) {
	client := ipc.NewClient(a.dir.Control())
	defer client.Close()
	return ipc.Call[fleet.Status](ctx, client, http.MethodGet, "/v1/fleet?limit=1", struct{}{})
}

func (a *app) printFleet(status fleet.Status) error {
	table := tabwriter.NewWriter(a.stdout, 0, 0, 2, ' ', 0)
	row := func(cells ...string) {
		for i, cell := range cells {
			cells[i] = shell.Printable(cmp.Or(cell, "-"))
		}
		fmt.Fprintln(table, strings.Join(cells, "\t"))
	}
	row("HOST", "STATE", "IDS", "HEARD", "GATEWAY", "NOTE")
	for _, host := range status.Hosts {
		row(host.Name, string(host.State), fmt.Sprint(host.IDs), ageText(host.Heard), host.Gateway, hostNote(host, status.Name))
	}
	if len(status.Services) > 0 {
		fmt.Fprintln(table)
		row("SERVICE", "STORAGE")
	}
	for _, service := range status.Services {
		row(service.Name, service.Storage)
		if service.Waiting != "" {
			a.warnf("warning: %s", shell.Printable(service.Waiting))
		}
	}
	if len(status.Disabled) > 0 {
		fmt.Fprintln(table)
		row("DISABLED")
	}
	for _, id := range status.Disabled {
		row(id)
	}
	if len(status.IDs) > 0 {
		fmt.Fprintln(table)
		row("ID", "HOST", "AGE")
	}
	for _, held := range status.IDs {
		row(held.ID, held.Host, ageText(held.Since))
	}
	if status.Frozen {
		a.warnf("warning: no ID can be claimed until each awaited host has come back, or been fenced or attested")
	}
	return table.Flush()
}

func hostNote(host fleet.Host, self string) string {
	var notes []string
	switch {
	case host.Awaited:
		notes = append(notes, "awaited after a restore")
	case host.FencedBy != "":
		notes = append(notes, "being fenced by "+host.FencedBy)
	case host.Name == self && host.State == fleet.Alive:
		notes = append(notes, "this host's name")
	case host.Freed != "":
		notes = append(notes, host.Freed)
	}
	if host.Cordoned {
		notes = append(notes, "cordoned")
	}
	if host.Outdated {
		notes = append(notes, "runs an older holdfast")
	}
	if host.Homes > 0 {
		notes = append(notes, "home of "+counted(host.Homes, "ID"))
	}
	return strings.Join(notes, "; ")
}

func (a *app) fenceCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "fence HOST",
		Short: "Cut a host off with the fence command, and release its IDs",
		Long: `Run the fleet block's fence_command against HOST. Only if that exits 0 are the
IDs that HOST held before it began released, and printed. The command is killed
after five minutes. A host that is being fenced cannot fence another.`,
		Example: "  holdfast fleet fence web-2",
		Args:    cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			return a.printFreed(post[fleet.Freed](command.Context(), a, "/v1/fleet/fence", fleet.FenceRequest{Host: args[0]}))
		},
	}
}

func (a *app) attestCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "attest HOST WHY",
		Short: "Give your word that nothing runs on a host, and release its IDs",
		Long: `Release the IDs of HOST, and its name, on your word that neither its daemon nor
any of its IDs runs, or is only paused. WHY is kept in the history and in etcd.
It is refused if HOST is heard from. If your word is wrong, an ID can run twice.`,
		Example: `  holdfast fleet attest web-2 "the provider's console shows it terminated"`,
		Args:    cobra.ExactArgs(2),
		RunE: func(command *cobra.Command, args []string) error {
			return a.printFreed(post[fleet.Freed](command.Context(), a, "/v1/fleet/attest", fleet.AttestRequest{Host: args[0], Why: args[1]}))
		},
	}
}

func (a *app) printFreed(freed fleet.Freed, err error) error {
	if err != nil {
		return err
	}
	if a.json {
		return printJSON(a, freed)
	}
	for _, id := range freed.IDs {
		fmt.Fprintln(a.stdout, shell.Printable(id))
	}
	a.warnf("released %s of host %s", counted(len(freed.IDs), "ID"), freed.Host)
	return nil
}

func (a *app) restoredCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "restored [HOST...]",
		Short: "Freeze new claims after etcd has been restored from a backup",
		Long: `Keep every host from claiming an ID until each has told etcd again what it
holds, or has been fenced or attested. The freeze then ends by itself. Name any
HOST that joined after the backup was made, since etcd has forgotten it.

This never starts the daemon, which could claim an ID first.`,
		Example: "  holdfast fleet restored\n  holdfast fleet restored web-7 web-8",
		RunE: func(command *cobra.Command, args []string) error {
			awaited, err := a.freeze(command.Context(), fleet.Awaited{Hosts: args})
			if err != nil {
				return err
			}
			if a.json {
				return printJSON(a, awaited)
			}
			a.warnf("new claims wait for %s; `holdfast fleet status` shows which are left", shell.Printable(strings.Join(awaited.Hosts, ", ")))
			return nil
		},
	}
}

// freeze goes to etcd itself unless a daemon runs.
func (a *app) freeze(ctx context.Context, also fleet.Awaited) (none fleet.Awaited, _ error) {
	if running, err := daemon.Running(a.dir); err != nil {
		return none, a.explainDial(err)
	} else if running {
		return post[fleet.Awaited](ctx, a, "/v1/fleet/restored", also)
	}
	path, err := places.Config(a.configFlag)
	if err != nil {
		return none, err
	}
	config, err := service.Load(path)
	if err != nil {
		return none, a.badFiles(err)
	}
	if config.Fleet == nil {
		return none, usagef("there is no fleet block in %s: name the service files with --config", path)
	}
	settings, err := daemon.FleetSettings(config.Fleet)
	if err != nil {
		return none, usagef("cannot use the fleet block: %v", err)
	}
	return fleet.Freeze(ctx, *settings, also)
}
