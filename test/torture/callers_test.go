package torture_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/holdfast/holdfast/ipc"
)

func pickVerb(random *rand.Rand, id string) string {
	if spared(id) {
		return pick(random, []string{"ensure", "ensure", "ensure", "start"})
	}
	return pick(random, []string{"ensure", "ensure", "ensure", "ensure", "start", "restart", "stop", "stop", "resolve"})
}

// patience is how long a caller waits before it is cut off.
func patience(random *rand.Rand) time.Duration {
	if random.IntN(8) == 0 {
		return time.Duration(random.IntN(20)) * time.Millisecond
	}
	return 2 * time.Second
}

// callAPI makes one request. It costs a fraction of a command, and so makes most of them.
func (tt *torture) callAPI(ctx context.Context, random *rand.Rand) {
	id := pick(random, tt.ids)
	verb, request := pickVerb(random, id), ipc.EnsureRequest{ID: id, Spec: tt.specs[id]}
	ctx, cancel := context.WithTimeout(ctx, patience(random))
	defer cancel()
	before := tt.journal.living(id)
	var result ipc.Result
	var err error
	switch verb {
	case "ensure":
		result, err = tt.client.Ensure(ctx, request)
	case "start":
		result, err = tt.client.Start(ctx, request)
	case "restart":
		result, err = tt.client.Restart(ctx, request)
	case "stop":
		result, err = tt.client.Stop(ctx, id)
	case "resolve":
		result, err = tt.client.Resolve(ctx, ipc.ResolveRequest{ID: id, Kill: true})
	}
	if refusal, refused := errors.AsType[*ipc.Error](err); refused && refusal.Kind == ipc.KindInvalid {
		tt.T.Errorf("%s %s: %v", verb, id, err)
	}
	if err == nil {
		tt.judge(verb, result, before)
	}
	rest(ctx, random, 10*time.Millisecond)
}

// callCLI runs one command, which may start a daemon and asks again if that dies.
func (tt *torture) callCLI(ctx context.Context, random *rand.Rand) {
	id := pick(random, tt.ids)
	verb := pickVerb(random, id)
	args := []string{verb, id}
	if verb == "resolve" {
		args = append(args, "--kill")
	}
	before := tt.journal.living(id)
	caller := tt.Start(args...)
	select {
	case <-caller.Done():
	case <-ctx.Done():
	case <-time.After(patience(random)):
	}
	_ = caller.Kill()
	switch reply := caller.Wait(); {
	case reply.Code < 0:
		tt.count("command killed")
	case reply.Code == 2:
		tt.T.Errorf("%s %s: %s", verb, id, reply.Stderr)
	case reply.Code == 0 && verb == "stop":
		tt.judge(verb, ipc.Result{ID: id, Outcome: ipc.OutcomeStopped}, before)
	default:
		tt.count(fmt.Sprint("command exited ", reply.Code))
	}
	rest(ctx, random, 60*time.Millisecond)
}

// judge holds an answer to the children's evidence.
func (tt *torture) judge(verb string, result ipc.Result, before []member) {
	tt.count("answered " + string(result.Outcome))
	// These answers say that whatever ran before the request has ended.
	if result.Outcome != ipc.OutcomeStopped && result.Outcome != ipc.OutcomeExited {
		return
	}
	for _, m := range before {
		if tt.journal.alive(m) {
			tt.T.Errorf("%s answered %+v while %+v lives", verb, result, m)
		}
	}
}
