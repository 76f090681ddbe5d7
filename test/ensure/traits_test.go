package ensure_test

import (
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

// Each child prints what it began with, before anything could be changed for it later.
const reportTraits = `echo "$(nice) $(cat /proc/self/oom_score_adj) $(ulimit -Sn) $(ulimit -St) $(grep NoNewPrivs /proc/self/status | cut -f2)"`

func traitsOf(k *testkit.Kit, id string) string {
	k.Await(id, ipc.StateDormant)
	return k.Expect(0, "logs", id).Stdout
}

func TestACommandGetsItsOwnCallersTraits(t *testing.T) {
	testkit.EachMode(t, func(t *testing.T, k *testkit.Kit) {
		k.Write("report", "#!/bin/sh\n"+reportTraits)
		k.Expect(0, "daemon", "--detach")
		for id, wrapper := range map[string]string{
			"plain": "env",
			"bound": "nice -n 5 prlimit --nofile=300: --cpu=500 choom -n 700 -- setpriv --no-new-privs",
		} {
			want := k.Under(wrapper, "./report")
			k.Under(wrapper, "holdfast ensure "+id+" --ready none -- ./report")
			check.Same(t, "the traits", traitsOf(k, id), want)
			// With no flag it takes another way through the binary, and then it is repeated.
			k.Under(wrapper, "holdfast ensure quick-"+id+" -- ./report")
			k.Expect(3, "ensure", "quick-"+id)
			check.Same(t, "the traits", traitsOf(k, "quick-"+id), want+want)
		}
	})
}

func TestTheFirstCallerDoesNotLeakIntoServices(t *testing.T) {
	k := testkit.Parallel(t)
	k.Declare("a", []string{"sh", "-c", reportTraits}, `ready = "none"`)
	k.Under("prlimit --nofile=300: --cpu=500: choom -n 900 --", "holdfast ensure first --ready none -- true")
	k.Expect(0, "ensure", "a")
	if traits := strings.Fields(traitsOf(k, "a")); traits[1] == "900" || traits[2] == "300" || traits[3] == "500" {
		t.Errorf("the service got %q", traits)
	}
}

func TestWhatCannotBeUndoneIsNamedWithItsFix(t *testing.T) {
	k := testkit.Parallel(t).Unprivileged()
	k.Declare("a", k.Child())
	k.Under("nice -n 15 prlimit --cpu=500", "holdfast ensure first --ready none -- true")
	for _, args := range [][]string{{"ensure", "a"}, testkit.With("ensure b", k.Child()...)} {
		check.Mentions(t, k.Expect(0, args...).Stderr, "500 on CPU time", "holdfast shutdown")
	}
}

func TestPrivateMountsAreNamed(t *testing.T) {
	k := testkit.Parallel(t)
	testkit.NeedRoot(t)
	k.Under("unshare --mount", "holdfast ensure first --ready none -- true")
	check.Mentions(t, k.Expect(0, testkit.With("ensure b", k.Child()...)...).Stderr, "other mounts")
}
