package fleet

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/release"
)

func TestSilenceIsNeverARelease(t *testing.T) {
	scenario(t, func(w world) {
		a, b := w.node("a"), w.node("b")
		first := a.expect("x", "runs")
		b.expect("x", "alive a")
		a.route(cut)
		time.Sleep(time.Hour)
		b.expect("x", "silent a")
		a.expect("y", "cannot use etcd: no route")
		counts, _ := b.Counts()
		check.Same(w, "the counts", counts, Counts{Joined: true, SilentHosts: 1, StrandedIDs: 1})
		a.end("x")
		b.expect("x", "silent a")
		a.route(nil)
		time.Sleep(2 * time.Second)
		check.Same(w, "the generation rises", b.expect("x", "runs") > first, true)
		stored, _ := a.Load()
		check.Same(w, "the intents left", len(stored.Intents), 0)
	})
}

func TestTheHistorySaysWhatEndedEachClaim(t *testing.T) {
	scenario(t, func(w world) {
		a, b := w.node("a"), w.node("b")
		for _, id := range []string{"declined", "again", "stranded"} {
			a.expect(id, "runs")
		}
		check.Same(w, "the first release counts", a.Release("declined", release.SpawnDeclined), true)
		check.Same(w, "the second counts", a.Release("declined", release.Exited), false)
		check.Same(w, "the holder", w.holder("declined"), "")
		a.expect("again", "runs")
		a.end("again")
		a.Close()
		_, err := b.Attest(w.Context(), AttestRequest{"a", "it is off"})
		check.NoError(w, err)
		check.Same(w, "what a has released", fmt.Sprint(a.releases), "[declined: spawn-declined again: exited again: exited]")
		check.Same(w, "what b has released", fmt.Sprint(b.releases), "[stranded: attested]")
	})
}

func TestLateRequestsChangeNothing(t *testing.T) {
	scenario(t, func(w world) {
		a, b := w.node("a"), w.node("b")
		var late []etcd.Txn
		replay := func() {
			a.route(nil)
			time.Sleep(2 * time.Second)
			a.with(func() {
				for _, txn := range late {
					_, err := w.etcd.Txn(w.Context(), txn)
					check.NoError(w, err)
				}
			})
		}
		delay := func(txn etcd.Txn) (etcd.Reply, error) {
			a.with(func() { late = append(late, txn) })
			return cut(txn)
		}
		a.route(delay)
		a.expect("x", "no route")
		replay()
		check.Same(w, "the holder after a late create", w.holder("x"), "")
		a.expect("x", "runs")
		a.route(delay)
		a.end("x")
		replay()
		b.expect("x", "runs")
		replay()
		check.Same(w, "the holder after a late delete", w.holder("x"), "b")
	})
}

func TestALostAnswerCostsOnlyTime(t *testing.T) {
	scenario(t, func(w world) {
		a := w.node("a")
		a.route(func(txn etcd.Txn) (etcd.Reply, error) {
			a.route(nil)
			_, err := w.etcd.Txn(w.Context(), txn)
			return etcd.Reply{}, errors.Join(err, errors.New("no answer"))
		})
		a.expect("x", "runs")
	})
}

func TestTheNextDaemonSettlesEveryClaim(t *testing.T) {
	scenario(t, func(w world) {
		a := w.node("a")
		for _, id := range []string{"lives", "lives, damaged", "lives, lost", "ends", "ends, damaged", "ends, lost"} {
			a.expect(id, "runs")
		}
		a.Close()
		for _, fate := range []string{"lives", "ends"} {
			a.stored.Intents[fate+", damaged"] = ""
			delete(a.stored.Intents, fate+", lost")
		}
		a.running = map[string]bool{"lives": true, "lives, damaged": true, "lives, lost": true}
		a.start()
		status, err := a.Status(w.Context(), "", MaxPage)
		check.NoError(w, err)
		check.Same(w, "the claims", fmt.Sprint(len(status.IDs), status.Hosts[0].IDs, w.holder("lives"), w.holder("lives, damaged"), w.holder("lives, lost")), "3 3aaa")
	})
}

func TestGenerationsRiseAboveWhatAHostHasCounted(t *testing.T) {
	scenario(t, func(w world) {
		a, b := w.node("a"), w.node("b")
		first, err := a.Claim(w.Context(), "x", Terms{After: 5000})
		check.NoError(w, err)
		a.end("x")
		check.Same(w, "they rise", 5000 < first.Generation && first.Generation < b.expect("x", "runs"), true)
	})
}

func TestANameBelongsToOneDirectory(t *testing.T) {
	scenario(t, func(w world) {
		a := w.node("a")
		a.expect("x", "runs")
		copied := func(place Place) *node {
			return w.node("a", func(n *node) {
				n.stored, _ = a.Load()
				n.stored.Place = place
			})
		}
		second, beside, clone := w.node("a"), copied(Place{"a", "boot", 1, 2}), copied(Place{"a", "other", 1, 1})
		second.expect("y", "another state directory")
		beside.expect("y", "another copy")
		clone.expect("y", "no clone of it")
		time.Sleep(time.Minute)
		a.Close()
		clone.start()
		time.Sleep(time.Minute)
		clone.expect("y", "another copy")
		check.Same(w, "the holder", w.holder("x"), "a")
		beside.Close()
		clone.Close()

		_, err := second.Attest(w.Context(), AttestRequest{"a", "it was reinstalled"})
		check.NoError(w, err)
		second.expect("x", "runs")
		a.start()
		check.Same(w, "what the first stops", fmt.Sprint(a.stops()), "[x: "+string(otherDirectory)+"]")
		check.Same(w, "the holder", w.holder("x"), "a")
	})
}

func TestARebootFreesAHostsClaims(t *testing.T) {
	scenario(t, func(w world) {
		a := w.node("a")
		a.expect("x", "runs")
		a.reboot()
		check.Same(w, "the holder at first", w.holder("x"), "a")
		time.Sleep(7 * time.Second)
		check.Same(w, "the holder", w.holder("x"), "")
	})
}

func TestAHostWithClaimsKeepsItsName(t *testing.T) {
	scenario(t, func(w world) {
		a := w.node("a")
		a.expect("x", "runs")
		renamed := a.settings
		renamed.Name = "b"
		check.Mentions(w, fmt.Sprint(a.Configure(&renamed)), `1 claim(s) as host "a"`)
		check.Mentions(w, fmt.Sprint(a.Configure(nil)), `1 claim(s) as host "a"`)
		a.end("x")
		check.NoError(w, a.Configure(&renamed))
		a.expect("x", "runs")
		check.Same(w, "the holder", w.holder("x"), "b")
	})
}

func TestAFullEtcdTakesReleases(t *testing.T) {
	scenario(t, func(w world) {
		a := w.node("a")
		a.expect("x", "runs")
		w.etcd.Fill(true)
		a.expect("y", "at its quota")
		a.end("x")
		check.Same(w, "the holder", w.holder("x"), "")
		w.etcd.Fill(false)
		a.expect("x", "runs")
	})
}

func TestAnIdleHostsRequestsDoNotGrowWithItsIDs(t *testing.T) {
	scenario(t, func(w world) {
		a, b := w.node("a"), w.node("b")
		idle := func() int {
			time.Sleep(10*time.Second + 10*time.Millisecond)
			before := w.etcd.Requests()
			time.Sleep(time.Minute)
			return w.etcd.Requests() - before
		}
		without := idle()
		const count = 2500
		var standbys sync.WaitGroup
		for i := range count {
			standbys.Go(func() {
				if _, outcome := a.run(fmt.Sprint(i)); outcome == "runs" {
					b.Standby(w.Context(), fmt.Sprint(i), "held a")
				}
			})
		}
		check.Same(w, "the requests in a minute", idle(), without)

		var ids []string
		var after string
		for pages := 1; ; pages++ {
			status, err := b.Status(context.Background(), after, MaxPage)
			check.NoError(w, err)
			for _, held := range status.IDs {
				ids = append(ids, held.ID)
			}
			after = status.Next
			if after == "" {
				check.Same(w, "the pages", pages, 3)
				break
			}
		}
		check.Same(w, "the IDs", len(slices.Compact(ids)), count)
		for _, id := range ids {
			a.Release(id, release.Exited)
		}
		standbys.Wait()
	})
}

func TestTheRecordsOfVersionOne(t *testing.T) {
	dir := t.TempDir()
	check.NoError(t, os.CopyFS(dir, os.DirFS("testdata/v1")))
	long := strings.Repeat("é", 120)
	check.NoError(t, Dir(dir).SaveIntent(long, "claim"))
	check.NoError(t, os.WriteFile(filepath.Join(dir, "intents", "torn.json"), nil, 0o600))
	stored, err := Dir(dir).Load()
	check.NoError(t, err)
	check.Same(t, "the identity", stored.Identity, Identity{"a", "/holdfast/", "T", 3, 100004, false, ""})
	check.Same(t, "the nonce", decode[claimValue](stored.Intents["agent@42"]).Nonce, "N")
	check.Same(t, "the other intents", fmt.Sprint(len(stored.Intents), stored.Intents[long], stored.Intents["torn"]), "3claim")
	check.NoError(t, os.WriteFile(filepath.Join(dir, "host.json"), []byte("{"), 0o600))
	_, err = Dir(dir).Load()
	check.Mentions(t, fmt.Sprint(err), "host.json is damaged")
}

func TestStatusTellsOfALongHistory(t *testing.T) {
	scenario(t, func(w world) {
		a := w.node("a")
		for _, past := range []error{nil, etcd.ErrCompacted} {
			a.route(func(txn etcd.Txn) (etcd.Reply, error) {
				if first := txn.Then[0].Range; first != nil && first.At > 0 && past != nil {
					return etcd.Reply{}, past
				}
				reply, err := w.etcd.Txn(w.Context(), txn)
				reply.Header.Revision += longHistory
				return reply, err
			})
			status, err := a.Status(w.Context(), "", 1)
			check.NoError(w, err)
			check.Same(w, "uncompacted", status.Uncompacted, past == nil)
		}
	})
}
