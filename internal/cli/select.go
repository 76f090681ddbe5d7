package cli

import (
	"context"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/base/shell"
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
		return "", usagef("give either IDs or --service, and not both")
	}
	if strings.Contains(text, "@") {
		return "", usagef("--service takes a service's name, which is the part of an ID before the @")
	}
	return parseID(text)
}

// instancesOf lists the IDs of a service that are wanted, and says so if there are none.
func (a *app) instancesOf(ctx context.Context, service string, args []string, wanted func(ipc.Entry) bool) (ids []string, err error) {
	if service, err = parseService(service, args); err != nil {
		return nil, err
	}
	status, err := a.status(ctx)
	for _, entry := range status.IDs {
		if isInstanceOf(service, entry) && wanted(entry) {
			ids = append(ids, entry.ID)
		}
	}
	if err == nil && len(ids) == 0 {
		a.warnf("no instance of %s is live", shell.Printable(service))
	}
	return ids, err
}

func stateNames() []string {
	return []string{"dormant", "starting", "ready", "running", "unreachable", "stopping", "backoff", "retained"}
}

// selection is what status leaves in.
type selection struct {
	service      string
	states       []string
	retainedOnly bool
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
	return s.service != "" && !isInstanceOf(s.service, entry) ||
		s.states != nil && !slices.Contains(s.states, string(entry.State)) ||
		s.retainedOnly && entry.Retained == nil
}
