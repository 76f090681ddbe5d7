package cli

import (
	"context"
	"fmt"
	"net/http"
	"os"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/base/version"
	"github.com/holdfast/holdfast/internal/cli/doctor"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/ipc"
)

func (a *app) doctorCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "doctor",
		Short: "Check this host and state directory, and say how to mend them",
		Long: `Check the kernel's features, the tracking mode, the filesystem, limits, systemd
units and lingering, the service files, the daemon's version and retained locks.
Whatever is not ok comes with its fix. This never starts the daemon, but one that
runs tries the kernel's features itself, within its own container or unit.

Exits 1 if something is broken; a warning alone exits 0.`,
		Example: `  holdfast doctor
  holdfast doctor --json | jq '.findings[] | select(.verdict != "ok")'`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) (err error) {
			subject := doctor.Subject{Dir: a.dir, Version: version.String(), Tracking: os.Getenv("HOLDFAST_TRACKING")}
			if subject.Config, err = places.Config(a.configFlag); err != nil {
				return err
			}
			subject.Status, subject.StatusErr = a.status(command.Context())
			subject.Facilities = a.facilities
			subject.Fleet = a.fleetOverview
			report := doctor.Examine(command.Context(), subject)
			if a.json {
				err = printJSON(a, report)
			} else {
				a.printFindings(report.Findings)
			}
			if !report.Healthy {
				return exitFailure
			}
			return err
		},
	}
}

func (a *app) printFindings(findings []doctor.Finding) {
	const row = "%-8s %-15s %s\n"
	for _, finding := range findings {
		fmt.Fprintf(a.stdout, row, finding.Verdict, finding.Check, shell.Printable(finding.Detail))
		if finding.Fix != "" {
			fmt.Fprintf(a.stdout, row, "", "", "fix: "+shell.Printable(finding.Fix))
		}
	}
}

func (a *app) facilities(ctx context.Context) (host.Facilities, error) {
	client := ipc.NewClient(a.dir.Control())
	defer client.Close()
	return ipc.Call[host.Facilities](ctx, client, http.MethodGet, "/v1/facilities", struct{}{})
}
