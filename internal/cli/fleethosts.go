package cli

import (
	"context"
	"fmt"
	"net/http"
	"net/url"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/daemon"
	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/ipc"
)

func (a *app) moveCommand() *cobra.Command {
	var withoutData bool
	command := &cobra.Command{
		Use:   "move ID HOST",
		Short: "Give ID to another host, with its data",
		Long: `Run this on the home of ID. It drains and stops ID, and holds it while the service's
move_command copies its data to HOST. The home changes only if that exits 0.
Requests wait meanwhile, and the move goes on even if this command is ended;
"holdfast stop ID" gives it up. With shared storage nothing is copied.

--without-data works on any host, unless another holds ID. It is your word that
HOST has all the data that ID is to have, as after a restore or a lost disk.`,
		Example: "  holdfast fleet move app@alice web-2\n  holdfast fleet move app@alice web-2 --without-data",
		Args:    cobra.ExactArgs(2),
		RunE: func(command *cobra.Command, args []string) error {
			id, err := parseID(args[0])
			if err != nil {
				return err
			}
			if args[1] == "" {
				return usagef("HOST is empty: `holdfast fleet status` lists the hosts")
			}
			done := a.showProgress(command.Context(), id)
			result, err := post[ipc.Result](command.Context(), a, "/v1/fleet/move", fleet.MoveRequest{ID: id, Host: args[1], WithoutData: withoutData})
			done()
			if err != nil {
				return err
			}
			return a.conclude(result)
		},
	}
	command.Flags().BoolVar(&withoutData, "without-data", false, "change its home, and copy nothing")
	return command
}

func (a *app) homesCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "homes [HOST]",
		Short:   "List the IDs whose data is on a host",
		Long:    `Print each ID with local storage whose home is HOST, or this host, live or dormant.`,
		Example: "  holdfast fleet homes web-2",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			homes, err := a.homes(command.Context(), append(args, "")[0])
			if err != nil {
				return err
			}
			if a.json {
				return printJSON(a, homes)
			}
			for _, id := range homes.IDs {
				fmt.Fprintln(a.stdout, shell.Printable(id))
			}
			return nil
		},
	}
}

// homes reads every page.
func (a *app) homes(ctx context.Context, host string) (fleet.Homes, error) {
	all := fleet.Homes{IDs: []string{}}
	for after := ""; ; {
		page, err := get[fleet.Homes](ctx, a, "/v1/fleet/homes?"+url.Values{"host": {host}, "after": {after}}.Encode())
		all.Host, all.IDs, after = page.Host, append(all.IDs, page.IDs...), page.Next
		if err != nil || after == "" {
			return all, err
		}
	}
}

// get is ask for a route that only reads.
func get[Reply any](ctx context.Context, a *app, path string) (Reply, error) {
	return ask(ctx, a, func(client *ipc.Client) (Reply, error) {
		return ipc.Call[Reply](ctx, client, http.MethodGet, path, struct{}{})
	})
}

// tellFleet makes a command that sends one request, and prints the answer as JSON or else as a sentence.
func tellFleet[Request, Reply any](a *app, path string, request func(args []string) Request, say func(Reply) string, command *cobra.Command) *cobra.Command {
	command.RunE = func(command *cobra.Command, args []string) error {
		reply, err := post[Reply](command.Context(), a, path, request(args))
		if err != nil {
			return err
		}
		if a.json {
			return printJSON(a, reply)
		}
		a.warnf("%s", shell.Printable(say(reply)))
		return nil
	}
	return command
}

func noRequest([]string) struct{} { return struct{}{} }

func (a *app) cordonCommand() *cobra.Command {
	say := func(host fleet.Host) string { return "host " + host.Name + " takes no new IDs" }
	return tellFleet(a, "/v1/fleet/cordon", noRequest, say, &cobra.Command{
		Use:   "cordon",
		Short: "Have this host take no new IDs",
		Long: `Until "holdfast fleet uncordon", and through reboots, this host starts only the fleet's
IDs whose home it is, and restarts those that it runs. A gateway sends others to
another host, and ensure and exec of them exit 5. Nothing is stopped.`,
		Example: "  holdfast fleet cordon",
		Args:    cobra.NoArgs,
	})
}

func (a *app) uncordonCommand() *cobra.Command {
	say := func(host fleet.Host) string { return "host " + host.Name + " takes new IDs" }
	return tellFleet(a, "/v1/fleet/uncordon", noRequest, say, &cobra.Command{
		Use:     "uncordon",
		Short:   "Let this host take new IDs again",
		Long:    `Undo "holdfast fleet cordon", or that part of a drain. No ID is moved back.`,
		Example: "  holdfast fleet uncordon",
		Args:    cobra.NoArgs,
	})
}

func (a *app) forgetCommand() *cobra.Command {
	request := func(args []string) daemon.ForgetRequest { return daemon.ForgetRequest{Host: args[0]} }
	say := func(done daemon.ForgetRequest) string { return "the fleet has forgotten host " + done.Host }
	return tellFleet(a, "/v1/fleet/forget", request, say, &cobra.Command{
		Use:   "forget HOST",
		Short: "Retire a host that holds nothing",
		Long: `Take HOST off the fleet's list. It must hold no ID, be the home of none, and have
its daemon shut down, since that would join again.

To take a host out of its fleet and keep using it, remove its fleet block, reload,
and run this on it with its own name. It then asks nobody before it starts any ID.`,
		Example: "  holdfast fleet forget web-2",
		Args:    cobra.ExactArgs(1),
	})
}

func (a *app) withdrawCommand() *cobra.Command {
	request := func(args []string) daemon.WithdrawRequest { return daemon.WithdrawRequest{Service: args[0]} }
	say := func(now fleet.Listing) string {
		if now.Storage != "" {
			return "the storage of " + now.Name + " is now " + now.Storage
		}
		return now.Name + " is no longer the fleet's, so each host may run its IDs, on whatever data it has"
	}
	return tellFleet(a, "/v1/fleet/withdraw", request, say, &cobra.Command{
		Use:   "withdraw SERVICE",
		Short: "Take a service out of the fleet, or end its homes",
		Long: `Once any host's files have given a service the scope fleet, or local storage, the
fleet holds every host to that. To undo it, change the files on every host, reload
them, and then run this on one. It is refused while any host's files disagree.

Homes then count for nothing, so any host may start an ID on whatever copy of its
data it has. First note them with "holdfast fleet homes", and delete old copies.`,
		Example: "  holdfast fleet withdraw app",
		Args:    cobra.ExactArgs(1),
	})
}

// noteElsewhere tells a reader of an ID's output if another host has it. It asks only a daemon of a fleet that runs.
func (a *app) noteElsewhere(ctx context.Context, id string) {
	if !daemon.HasJoined(a.dir) {
		return
	}
	if status, err := a.status(ctx, id); err == nil && status.IDs[0].Host != "" {
		a.warnf("%s is on host %s, which has its newest output", shell.Printable(id), shell.Printable(status.IDs[0].Host))
	}
}
