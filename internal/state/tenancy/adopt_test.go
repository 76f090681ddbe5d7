package tenancy

import (
	"os"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
)

func TestAdoptingFilesIsToldOnce(t *testing.T) {
	r := newRig(t)
	r.admit("new", "srv/new")
	check.NoError(t, r.settle("new", "srv/new"))
	check.NoError(t, os.Mkdir(r.path("srv/empty"), 0o700))
	check.NoError(t, r.settle("empty", "srv/empty"))
	check.Same(t, "the warnings", r.warned(), "")

	r.write("srv/full/.hidden", "")
	check.NoError(t, r.settle("full", "srv/full"))
	check.NoError(t, r.settle("full", "srv/full"))
	check.Same(t, "the number of warnings", len(r.warnings), 1)
	check.Mentions(t, r.warned(), "adopted "+r.path("srv/full"))
}
