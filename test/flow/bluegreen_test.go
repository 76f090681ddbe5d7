package flow_test

import (
	"context"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/run"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/sys/unixsock"
)

var (
	deployRounds = flag.Int("deploy-rounds", 3, "how many pairs of deploys TestBlueGreenDeploys makes")
	deploySeed   = flag.Uint64("deploy-seed", 1, "the seed of its choices, which does not fix the timing")
)

// The front passes each request to live.sock, a link to the socket of one colour.
// A colour has its version in its configuration, so it serves that only once restarted.
const blueGreen = `
	variable "version" {}
	formula "build" {
		task "config" {
			command = "echo build:$V >>log; echo \"return 200 $V;\" >release.$V"
			env     = { V = var.version }
		}
	}
	formula "switch" {
		depends_on = [formula.build]
		task "old" {
			command = "echo begin:$V >>log; basename $(readlink live.sock) .sock"
			env     = { V = var.version }
		}
		task "stage" {
			command = "[ $OLD = blue ] && new=green || new=blue; cp release.$V $new.answer; echo $new"
			env     = { V = var.version, OLD = task.old.stdout }
		}
		task "boot" { restart = task.stage.stdout }
		task "flip" {
			command    = ["./point", task.stage.stdout]
			depends_on = [task.boot]
		}
	}
	formula "verify" {
		depends_on = [formula.switch]
		task "smoke" {
			flow = "smoke.hcl"
			vars = { version = var.version }
		}
	}
	formula "rollback" {
		after "switch" {
			condition = "always"
			undoes    = true
		}
		after "verify" {
			condition = "failed"
			undoes    = true
		}
		task "back" {
			command = "./point $OLD; echo back:$V >>log"
			env     = { V = var.version, OLD = formula.switch.task.old.stdout }
		}
	}`

// The smoke test of a version fails as often as its file of faults says.
const smokeTest = `
	variable "version" {}
	formula "smoke" {
		task "get" {
			command = <<-EOT
				[ "$(curl -sS --unix-socket front.sock http://localhost/)" = $V ] || { echo wrong:$V >>log; exit 1; }
				[ $(grep -c "^back:$V$" log) -ge $(cat faults.$V) ] && echo passed:$V >>log
			EOT
			env = { V = var.version }
		}
	}`

// TestBlueGreenDeploys starts two deploys of nginx at once, kills the daemon all through
// them, and retries each as an operator would who never waits for an answer. The version
// that is served in the end must be the one that the exit codes claim.
func TestBlueGreenDeploys(t *testing.T) {
	k := testkit.Parallel(t)
	serveVersion(k, "first")
	live := "first"
	var kills, commands, runs, failures int
	for round := range *deployRounds {
		dice := rand.New(rand.NewPCG(*deploySeed, uint64(round)))
		k.Write("log", "")
		var deploys []*deployer
		for _, name := range []string{"a", "b"} {
			deploys = append(deploys, newDeployer(k, fmt.Sprint(name, round), dice))
		}
		kills += killThroughout(k, deploys, dice)
		testkit.Eventually(t, "the retries that nobody follows have ended", func() bool {
			return len(listRuns(k, "--state", "running,waiting,resumable")) == 0
		})

		var lastSuccess time.Time
		for _, d := range deploys {
			line := d.judge()
			if last := line[len(line)-1]; d.code == 0 && last.Ended.After(lastSuccess) {
				live = d.version
				lastSuccess = last.Ended
			}
			commands += d.commands
			runs += len(line)
			failures += min(d.code, 1)
		}
		check.Same(t, "the version that is served", servedVersion(k), live)
		wantTurns(k)
		if t.Failed() {
			t.Fatalf("that was round %d of seed %d; the tasks wrote %q", round, *deploySeed, wordsOf(k, "log"))
		}
		k.Expect(0, "flow", "purge")
	}
	t.Logf("%d deploys, of which %d were given up: %d runs, %d commands and %d daemon kills", 2**deployRounds, failures, runs, commands, kills)
}

func serveVersion(k *testkit.Kit, version string) {
	nginx := testkit.Need(k.T, "nginx")
	testkit.Need(k.T, "curl")
	for name, answer := range map[string]string{
		"front": "location / { proxy_pass http://unix:" + k.Path("live.sock") + "; }", "blue": "include blue.answer;", "green": "include green.answer;",
	} {
		config := k.Write(name+".conf", fmt.Sprintf(`daemon off; master_process off; pid %[1]s.pid; events {}
			http {
				access_log off;
				client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
				server { listen unix:%[2]s; %[3]s }
			}`, name, k.Path(name+".sock"), answer))
		k.Declare(name, []string{nginx, "-p", k.Scratch, "-e", "error.log", "-c", config}, fmt.Sprintf("socket = %q", k.Path(name+".sock")))
	}
	k.Write("blue.answer", "return 200 "+version+";")
	check.NoError(k.T, os.Symlink("blue.sock", k.Path("live.sock")))
	k.Write("point", "#!/bin/sh\nln -s $1.sock next.$$ && mv -T next.$$ live.sock\n")
	k.Write("deploy.hcl", blueGreen)
	k.Write("smoke.hcl", smokeTest)
	k.Expect(0, "ensure", "blue")
	k.Expect(0, "ensure", "front")
	check.Same(k.T, "the version that is served at first", servedVersion(k), version)
}

func servedVersion(k *testkit.Kit) string {
	transport := &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return unixsock.Dial(ctx, k.Path("front.sock"))
	}}
	response, err := (&http.Client{Transport: transport}).Get("http://localhost/")
	check.NoError(k.T, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	check.NoError(k.T, err)
	return string(body)
}

// killThroughout kills the daemon soon after every few documents, which spreads the
// kills alike on a fast host and a slow one, until the deploys are done.
func killThroughout(k *testkit.Kit, deploys []*deployer, dice *rand.Rand) (kills int) {
	written := func() int {
		documents, _ := filepath.Glob(runDocument(k, "*", "*"))
		pages, _ := filepath.Glob(runDocument(k, "*", "journal/*"))
		return len(documents) + len(pages)
	}
	busy := func(d *deployer) bool {
		select {
		case <-d.done:
			return false
		default:
			return true
		}
	}
	for slices.ContainsFunc(deploys, busy) {
		enough := written() + 1 + dice.IntN(12)
		spinUntil(k.T, "the deploys go on", func() bool { return written() >= enough || !slices.ContainsFunc(deploys, busy) })
		time.Sleep(time.Duration(dice.Int64N(int64(5 * time.Millisecond))))
		if k.KillDaemon() {
			kills++
		}
	}
	return kills
}

// neverPasses is more faults than a deployer has patience for.
const neverPasses = 1000

// deployer is an operator with one version to deploy. Its last fields may be read once done is closed.
type deployer struct {
	k       *testkit.Kit
	version string
	faults  int
	dice    *rand.Rand
	done    chan struct{}

	run            string
	code, commands int
	problem        error
}

func newDeployer(k *testkit.Kit, version string, dice *rand.Rand) *deployer {
	d := &deployer{k: k, version: version, dice: rand.New(rand.NewPCG(dice.Uint64(), 0)), done: make(chan struct{})}
	d.faults = []int{0, 1, 1, 2, neverPasses}[dice.IntN(5)]
	k.Write("faults."+version, fmt.Sprint(d.faults))
	go func() {
		defer close(d.done)
		d.problem = d.deploy()
	}()
	return d
}

func (d *deployer) deploy() error {
	args := []string{"run", "deploy.hcl", "--exclusive", "web", "--expires", "1h", "--max-parallel", "1", "--var", "version=" + d.version, "--label", "version=" + d.version}
	detach := d.dice.IntN(2) == 0
	if detach {
		args = append(args, "--detach")
	}
	d.commands++
	reply := d.flow(0, args...)
	d.run = regexp.MustCompile(`[a-z2-7]{12}`).FindString(reply.Stdout)
	if d.run == "" || reply.Code != 0 && reply.Code != 3 {
		return fmt.Errorf("flow run gave %+v", reply)
	} else if reply.Code == 0 && !detach {
		return nil
	}
	for failures := 0; failures < 3; {
		// One retry is killed if it is slow, and another is asked for beside it.
		patiences := []time.Duration{time.Duration(1+d.dice.IntN(150)) * time.Millisecond, 0}
		replies := make(chan testkit.Reply, len(patiences))
		for _, patience := range patiences {
			d.commands++
			go func() { replies <- d.flow(patience, "retry", d.run) }()
		}
		var codes []int
		for range patiences {
			switch reply := <-replies; {
			case reply.Code == 2 && strings.Contains(reply.Stderr, "it completed"):
				codes = append(codes, 0)
			case reply.Code == 2 && strings.Contains(reply.Stderr, "wait for it"), reply.Code == -1:
			case reply.Code == 0, reply.Code == 3:
				codes = append(codes, reply.Code)
			default:
				return fmt.Errorf("flow retry gave %+v", reply)
			}
		}
		if slices.Contains(codes, 0) {
			return nil
		} else if len(codes) > 0 {
			failures++
		}
	}
	d.code = 3
	return nil
}

// flow runs a command, and kills it after patience unless that is zero.
func (d *deployer) flow(patience time.Duration, args ...string) testkit.Reply {
	command := d.k.Command("holdfast", append([]string{"flow"}, args...)...)
	var stdout, stderr strings.Builder
	command.Stdout, command.Stderr = &stdout, &stderr
	if err := command.Start(); err != nil {
		return testkit.Reply{Code: 126, Stderr: err.Error()}
	}
	if patience > 0 {
		defer time.AfterFunc(patience, func() { _ = command.Process.Kill() }).Stop()
	}
	_ = command.Wait() // the exit code says how it went
	return testkit.Reply{Code: command.ProcessState.ExitCode(), Stdout: stdout.String(), Stderr: stderr.String()}
}

// judge holds the runs and the tasks' own records to the exit code, and returns the line of runs.
func (d *deployer) judge() []run.Summary {
	t, line := d.k.T, listRuns(d.k, "--label", "version="+d.version)
	check.NoError(t, d.problem)
	for i, summary := range line {
		if i == 0 && summary.Run != d.run || i > 0 && summary.RetryOf != line[i-1].Run {
			t.Fatalf("the runs of %s are not one line from %s: %+v", d.version, d.run, line)
		}
	}
	count := func(what string) int {
		return len(slices.DeleteFunc(wordsOf(d.k, "log"), func(word string) bool { return word != what+":"+d.version }))
	}
	passes := 1 - min(d.code, 1)
	check.Same(t, "whether "+d.version+" was given up", d.code == 3, d.faults == neverPasses)
	check.Same(t, "whether its last run completed", line[len(line)-1].State == ledger.RunCompleted, d.code == 0)
	check.Same(t, "how often it was built, switched to, rolled back and passed",
		[4]int{count("build"), count("begin"), count("back"), count("passed")}, [4]int{1, len(line), len(line) - passes, passes})
	return line
}

// wantTurns checks that each switch was verified or rolled back before anything else was done.
func wantTurns(k *testkit.Kit) {
	log := wordsOf(k, "log")
	for i, word := range log {
		if version, begins := strings.CutPrefix(word, "begin:"); begins {
			if next := log[min(i+1, len(log)-1)]; next != "passed:"+version && next != "back:"+version {
				k.T.Errorf("%s is followed by %s", word, next)
			}
		}
	}
}
