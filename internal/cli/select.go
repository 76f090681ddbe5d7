package cli

import (
	"context"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/lang/service"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/ipc"
)

func isLive(entry ipc.Entry) bool {
	return entry.State != ipc.StateDormant && entry.State != ipc.StateBackoff
}

func isInstanceOf(service string, entry ipc.Entry) bool {
	name, _, _ := strings.Cut(entry.ID, "@")
	return name == service
}

// parseService checks the value of --service, which stands in for any IDs.
func parseService(text string, args []string) (string, error) {
	if len(args) > 0 {
		return "", usagef("--service takes the place of an ID and its command: give one or the other")
	}
	if strings.Contains(text, "@") {
		return "", usagef("--service takes a service's name, which is the part of an ID before the @")
	}
	return parseID(text)
}

// declaredServices reads the files that the daemon does, or would.
func (a *app) declaredServices(status ipc.Status) ([]string, error) {
	path, err := places.Config(a.configFlag)
	if status.Daemon != nil && !status.Daemon.Unresponsive {
		path, err = status.Daemon.Config, nil
	}
	if err != nil {
		return nil, err
	}
	config, err := service.Load(path)
	if err != nil {
		return nil, err
	}
	return config.Names(), nil
}

// refuseUnknownService keeps a misspelt name from passing for a service with no
// instances. Files that cannot be read may declare any name.
func (a *app) refuseUnknownService(name string, status ipc.Status) error {
	if slices.ContainsFunc(status.IDs, func(entry ipc.Entry) bool { return isInstanceOf(name, entry) }) {
		return nil
	}
	if declared, err := a.declaredServices(status); err == nil && !slices.Contains(declared, name) {
		return usagef("unknown service %q: no file declares it and no ID has that name; `holdfast status` lists the IDs", name)
	}
	return nil
}

// instancesOf lists the IDs of a service that are wanted, and if there are none says that none is of that kind.
func (a *app) instancesOf(ctx context.Context, service string, args []string, kind string, wanted func(ipc.Entry) bool) (ids []string, err error) {
	if service, err = parseService(service, args); err != nil {
		return nil, err
	}
	// The records do not show which are outdated, or have an order that is waiting for its turn.
	status, err := ask(ctx, a, func(client *ipc.Client) (ipc.Status, error) { return client.Status(ctx) })
	if err == nil {
		err = a.refuseUnknownService(service, status)
	}
	for _, entry := range status.IDs {
		if isInstanceOf(service, entry) && wanted(entry) {
			ids = append(ids, entry.ID)
		}
	}
	if err == nil && len(ids) == 0 {
		a.warnf("no instance of %s is %s", shell.Printable(service), kind)
	}
	return ids, err
}

func stateNames() []string {
	return []string{"dormant", "starting", "ready", "running", "unreachable", "stopping", "backoff", "retained", "disabled"}
}

// selection is what status leaves in.
type selection struct {
	service      string
	states       []string
	retainedOnly bool
	outdatedOnly bool
}

func (s *selection) check(command *cobra.Command, args []string) (err error) {
	for _, state := range s.states {
		if !slices.Contains(stateNames(), state) {
			return usagef("unknown state %q: use %s", state, strings.Join(stateNames(), ", "))
		}
	}
	if command.Flags().Changed("service") {
		s.service, err = parseService(s.service, args)
	}
	return err
}

func (s *selection) leavesOut(entry ipc.Entry) bool {
	isIn := func(state string) bool {
		return state == string(entry.State) || state == "disabled" && entry.Disabled != nil
	}
	return s.service != "" && !isInstanceOf(s.service, entry) ||
		s.states != nil && !slices.ContainsFunc(s.states, isIn) ||
		s.retainedOnly && entry.Retained == nil ||
		s.outdatedOnly && !entry.Outdated
}
