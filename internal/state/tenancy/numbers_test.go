package tenancy

import (
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/dynuser"
	"github.com/holdfast/holdfast/internal/dev/check"
)

// twins finds two IDs with the same first choice.
func twins(r *rig) (first, second string) {
	seen := map[uint32]string{}
	for n := 0; ; n++ {
		id := fmt.Sprint("app@", n)
		if twin, met := seen[r.candidate(id, 0)]; met {
			return twin, id
		}
		seen[r.candidate(id, 0)] = id
	}
}

func TestANumberIsNeverGivenToAnotherID(t *testing.T) {
	for _, lost := range []string{"nothing", "state/tenants", "state/users", "host-users", "state"} {
		r := newRig(t)
		first, second := twins(r)
		number := r.numbered(first)
		check.NoError(t, os.RemoveAll(r.path(lost)))
		check.Same(t, "it is given again after losing "+lost, r.numbered(second) == number, false)
		if lost != "state" {
			check.Same(t, "the number after losing "+lost, r.numbered(first), number)
		}
	}
}

func TestARecordCannotTakeANumberThatIsNotItsOwn(t *testing.T) {
	r := newRig(t)
	own := r.numbered("a")
	for _, wrong := range []uint32{r.numbered("b"), 1, dynuser.Last + 1} {
		r.write("state/tenants/a.json", fmt.Sprintf(`{"version":1,"id":"a","number":%d}`, wrong))
		number, err := r.Number("a")
		check.NoError(t, err)
		check.Same(t, "the number on record", number, 0)
		check.Same(t, "the number once settled", r.numbered("a"), own)
	}
}

func TestNumbersInUseOnTheHostAreSkipped(t *testing.T) {
	r := newRig(t)
	r.write("etc/passwd", fmt.Sprintf("# comment\nx:x:%d:%d::/:\n", r.candidate("a", 0), r.candidate("a", 1)))
	r.write("etc/group", fmt.Sprintf("x:x:%d:\n", r.candidate("a", 2)))
	r.write("etc/subuid", fmt.Sprintf("x:%d:2\r\n", r.candidate("a", 3)-1))
	r.write("etc/subgid", fmt.Sprintf("x:%d:1", r.candidate("a", 4)))
	r.write(fmt.Sprint("host-users/", r.candidate("a", 5)), "")
	check.Same(t, "the number", r.numbered("a"), r.candidate("a", 6))
	r.write("etc/subuid", "root:1:4000000000\n")
	refused(t, r.Settle("b", Needs{Dynamic: true}), "/etc/subuid", "leave those")
}

func TestAReadOnlyHostListIsOnlyAWarning(t *testing.T) {
	r := newRig(t)
	r.write(fmt.Sprint("host-users/", r.candidate("a", 0)), "")
	r.bind("host-users", "host-users")
	check.NoError(t, unix.Mount("", r.path("host-users"), "", unix.MS_BIND|unix.MS_REMOUNT|unix.MS_RDONLY, ""))
	check.Same(t, "the number", r.numbered("a"), r.candidate("a", 1))
	check.Mentions(t, r.warned(), "is read-only")
}

func TestTheRangeMustBeMapped(t *testing.T) {
	r := newRig(t)
	r.write("proc/self/uid_map", "         0          0 4294967295\n")
	r.write("proc/self/gid_map", "0 0 2100000000\n2100000000 2200000000 100000000\n")
	check.NoError(t, r.CheckMapped())
	for _, rows := range []string{"0 1000 1\n1 100000 65536\n", fmt.Sprintln(0, 0, dynuser.Last)} {
		r.write("proc/self/gid_map", rows)
		refused(t, r.CheckMapped(), "user namespace does not map")
	}
}
