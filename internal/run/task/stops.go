package task

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/run/store"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/ipc"
)

// Prefix begins the ID of every process of a run.
func Prefix(run string) string { return "flow/" + run + "/" }

// OutputDir holds what the processes of a run write.
func OutputDir(dir places.Dir, run string) string { return filepath.Join(dir.Flows(), "output", run) }

// Stops remembers which commands were told to stop, by whomever and under
// whichever daemon, since even a status of 0 then proves nothing.
type Stops struct {
	Dir places.Dir
	// unwritten holds the marks that the disk had no room for.
	unwritten sync.Map
}

// Note is the supervisor's Stopping hook. It goes by the ID alone, since the
// run may not have been recovered yet.
func (s *Stops) Note(id string) {
	if mark := s.mark(id); mark != "" {
		if err := os.WriteFile(mark, nil, 0o600); err != nil && !errors.Is(err, fs.ErrNotExist) {
			s.unwritten.Store(id, true)
		}
	}
}

func (s *Stops) mark(id string) string {
	parts := strings.SplitN(id, "/", 3)
	if len(parts) < 3 || !store.ValidName(parts[1]) || !strings.HasPrefix(id, Prefix(parts[1])) {
		return ""
	}
	return filepath.Join(OutputDir(s.Dir, parts[1]), ident.FileName(parts[2])+".stopped")
}

// noted also heeds the mark that format 1 kept for each attempt.
func (s *Stops) noted(job Job) (bool, error) {
	_, noted := s.unwritten.Load(job.ID)
	for _, mark := range []string{s.mark(job.ID), job.Files.interruption()} {
		marked, err := exists(mark)
		if err != nil {
			return false, err
		}
		noted = noted || marked
	}
	return noted, nil
}

// clear comes before a start, when the last attempt's outcome is on record.
func (s *Stops) clear(job Job) error {
	s.unwritten.Delete(job.ID)
	return removeAll(s.mark(job.ID), job.Files.interruption())
}

// StopRun stops every process of a run, and fails unless all are seen gone.
func (r Runner) StopRun(ctx context.Context, run string) error {
	entries, err := r.Supervisor.Status()
	if err != nil {
		return err
	}
	var stops errgroup.Group
	for _, entry := range entries {
		if !strings.HasPrefix(entry.ID, Prefix(run)) {
			continue
		}
		stops.Go(func() error {
			result, err := r.Supervisor.Stop(ctx, entry.ID)
			if err == nil && result.Outcome != ipc.OutcomeStopped {
				return &ipc.Error{Kind: ipc.KindConflict, Message: entry.ID + " was not seen to stop: see `holdfast status --retained`"}
			}
			if err == nil {
				_, _ = r.Supervisor.Prune(entry.ID) // what is left is only a dormant ID
			}
			return err
		})
	}
	return stops.Wait()
}
