package flow_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/run/ledger"
)

// order is what a worker is sent.
type order struct {
	CallbackID  string          `json:"callback_id"`
	CallbackURL string          `json:"callback_url"`
	Input       json.RawMessage `json:"input"`
	token       string
}

type worker struct {
	*httptest.Server
	mu     sync.Mutex
	orders []order
}

func newWorker(t *testing.T, answer func(http.ResponseWriter, order)) *worker {
	w := &worker{}
	w.Server = httptest.NewServer(http.HandlerFunc(func(reply http.ResponseWriter, r *http.Request) {
		got := order{token: r.Header.Get("Holdfast-Callback-Token")}
		if json.NewDecoder(r.Body).Decode(&got) != nil {
			return // the daemon was killed while it wrote
		}
		w.mu.Lock()
		w.orders = append(w.orders, got)
		w.mu.Unlock()
		answer(reply, got)
	}))
	t.Cleanup(w.Close)
	return w
}

// take returns the orders since the last call.
func (w *worker) take() (orders []order) {
	w.mu.Lock()
	defer w.mu.Unlock()
	orders, w.orders = w.orders, nil
	return orders
}

func complete(k *testkit.Kit, o order, result string, flags ...string) testkit.Reply {
	command := k.Command("holdfast", append([]string{"flow", "complete", o.CallbackID}, flags...)...)
	command.Env, command.Stdin = append(command.Env, "HOLDFAST_CALLBACK_TOKEN="+o.token), strings.NewReader(result)
	return k.Begin(command).Wait()
}

func call(t *testing.T, method, url, token, body string) (status int, reply string) {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, url, strings.NewReader(body))
	check.NoError(t, err)
	request.Header.Set("Authorization", "Bearer "+token)
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	check.NoError(t, err)
	defer response.Body.Close()
	content, err := io.ReadAll(response.Body)
	check.NoError(t, err)
	return response.StatusCode, strings.TrimSpace(string(content))
}

func dispatchFlow(url, more string) string {
	return fmt.Sprintf(`formula "f" {
		task "render" {
			async    = true
			dispatch = %q
			input    = { frames = [1, 2] }
			%s
		}
	}
	output "made" { value = [formula.f.task.render.job_id, formula.f.task.render.result] }`, url, more)
}

func TestAWorkerReportsProgressAndItsResult(t *testing.T) {
	k := testkit.Parallel(t)
	w := newWorker(t, func(w http.ResponseWriter, _ order) {
		w.WriteHeader(http.StatusAccepted)
		fmt.Fprint(w, `{"job_id": 42}`)
	})
	address := listenForCallbacks(k)
	k.Write("flow.hcl", dispatchFlow(w.URL, ""))
	id := detachRun(k, "flow.hcl")
	awaitSuspension(k, id)
	o := w.take()[0]
	check.Same(t, "the input", string(o.Input), `{"frames":[1,2]}`)
	check.Same(t, "the URL", o.CallbackURL, "http://"+address+"/v1/callbacks/"+o.CallbackID)

	for n := range 101 {
		status, _ := call(t, "POST", o.CallbackURL, o.token, fmt.Sprintf(`{"status": "progress", "result": {"done": %d}}`, n))
		check.Same(t, "whether the note was taken", status == http.StatusOK, n < 100)
	}
	detail := showRun(k, id)
	check.Same(t, "the run's state", detail.State, ledger.RunWaiting)
	check.Same(t, "the number of notes", len(detail.Steps[0].Notes), 100)
	check.Mentions(t, k.Expect(0, "flow", "show", id).Stdout, "(job 42)", `{"done":99}`)

	handle := "http://" + address + "/v1/handles/" + detail.Handle
	_, reply := call(t, "GET", handle, "", "")
	check.Same(t, "what the handle gives", reply, `{"state":"waiting","outputs":{}}`)
	call(t, "POST", o.CallbackURL, o.token, `{"status": "completed", "result": "film"}`)
	runFlow(k, 0, "watch", id)
	_, reply = call(t, "GET", handle, "", "")
	check.Same(t, "what the handle gives", reply, `{"state":"completed","outputs":{"made":["42","film"]}}`)
	check.Mentions(t, complete(k, o, "1", "--progress").Stderr, "already has a result")

	k.Expect(0, "flow", "purge", id)
	for _, wrong := range []string{handle, handle + "00", "http://" + address + "/v1/handles/" + id} {
		status, _ := call(t, "GET", wrong, "", "")
		check.Same(t, "the status of "+wrong, status, http.StatusNotFound)
	}
}

func TestOnlyARefusedDispatchIsSentAgain(t *testing.T) {
	t.Parallel()
	t.Run("refused", func(t *testing.T) {
		k := testkit.Parallel(t)
		w := newWorker(t, func(w http.ResponseWriter, _ order) { http.Error(w, "busy", http.StatusServiceUnavailable) })
		k.Write("flow.hcl", dispatchFlow(w.URL, "retries = 1"))
		wantFailure(t, runFlow(k, 3, "run", "flow.hcl").Steps[0], ledger.DispatchFailed, "503")
		orders := w.take()
		check.Same(t, "the number of orders", len(orders), 2)
		check.Same(t, "the URL with no listener", orders[0].CallbackURL, "")
		check.Mentions(t, complete(k, orders[0], "").Stderr, "no longer awaited")
	})
	for _, name := range []string{"timeout", "crash", "hang-up"} {
		t.Run(name, func(t *testing.T) {
			k := testkit.Parallel(t)
			arrived, timeout := make(chan struct{}, 2), "1h"
			w := newWorker(t, func(http.ResponseWriter, order) {
				if arrived <- struct{}{}; name == "hang-up" {
					panic(http.ErrAbortHandler)
				}
				<-t.Context().Done()
			})
			if name == "timeout" {
				timeout = "2s"
			}
			k.Write("flow.hcl", dispatchFlow(w.URL, fmt.Sprintf("retries = 1\ntimeout = %q", timeout)))
			id := detachRun(k, "flow.hcl")
			if <-arrived; name == "crash" {
				k.KillDaemon()
			}
			awaitSuspension(k, id)
			check.Mentions(t, showRun(k, id).Steps[0].Detail, "not sent again")
			orders := w.take()
			check.Same(t, "the number of orders", len(orders), 1)
			complete(k, orders[0], "7")
			check.Same(t, "the output", string(runFlow(k, 0, "watch", id).Outputs["made"]), "[null,7]")
		})
	}
}
