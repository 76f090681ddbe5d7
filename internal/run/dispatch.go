package run

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"strings"
	"sync/atomic"
	"time"

	"github.com/holdfast/holdfast/internal/base/httpjson"
	"github.com/holdfast/holdfast/internal/base/mask"
	"github.com/holdfast/holdfast/internal/base/text"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/poll"
	"github.com/holdfast/holdfast/internal/run/schedule"
)

const (
	// dispatchTimeout is that of a task that sets none.
	dispatchTimeout = 30 * time.Second
	maxAckBytes     = 64 << 10
	maxJobID        = 1024
)

// order is what a worker is sent.
type order struct {
	CallbackID  string          `json:"callback_id"`
	CallbackURL string          `json:"callback_url,omitempty"`
	Input       json.RawMessage `json:"input"`
}

// dispatch POSTs a task. Only what is known not to have been
// accepted fails, since only that is safe to send again.
func (d *driver) dispatch(ctx context.Context, next *start) schedule.Outcome {
	step := &d.graph.Steps[next.step]
	expiring, release := limit(ctx, step, 0, next.ticket)
	defer release()
	limited, cancel := context.WithTimeout(expiring, cmp.Or(step.Timeout, dispatchTimeout))
	defer cancel()

	var connected atomic.Bool
	// The callback is recorded at the last moment, since from then on a crash hides what happened.
	traced := httptrace.WithClientTrace(limited, &httptrace.ClientTrace{GotConn: func(got httptrace.GotConnInfo) {
		if d.issue(next) == nil {
			connected.Store(true)
		} else {
			_ = got.Conn.Close()
		}
	}})
	status, reply, err := d.post(traced, next)
	switch {
	case status/100 == 2:
		return schedule.Outcome{State: ledger.Succeeded, Output: &ledger.Output{JobID: jobID(reply)}}
	case ctx.Err() != nil:
		return schedule.Outcome{State: ledger.Cancelled}
	case status == http.StatusGatewayTimeout, status == 0 && connected.Load():
		return unconfirmed()
	case status == 0:
		return failed(ledger.Fail(ledger.DispatchFailed, "cannot reach the worker: %v", err))
	}
	failure := ledger.Fail(ledger.DispatchFailed, "the worker answered with HTTP status %d", status)
	if said := strings.TrimSpace(strings.ToValidUTF8(string(reply), "")); said != "" {
		failure.Output = []string{fmt.Sprintf("%.1000s", strings.ReplaceAll(said, next.token, mask.Mark))}
	}
	return failed(failure)
}

// unconfirmed is the outcome of a dispatch that may or may not have arrived.
func unconfirmed() schedule.Outcome {
	return schedule.Outcome{State: ledger.Succeeded, Output: &ledger.Output{Unconfirmed: true}}
}

// post gives a status of 0 if no answer came.
func (d *driver) post(ctx context.Context, next *start) (status int, reply []byte, err error) {
	var body bytes.Buffer
	if err := httpjson.Encode(&body, order{next.ticket.ID, d.callbackURL(next.ticket), next.launch.JSON}); err != nil {
		return 0, nil, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, next.launch.HTTP, &body)
	if err != nil {
		return 0, nil, poll.WithoutURL(err)
	}
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set("Holdfast-Callback-Token", next.token)
	request.Header.Set("Traceparent", fmt.Sprintf("00-%s-%s-01", d.traceID, randomHex(8)))
	client := http.Client{
		// On a connection of its own a request is never sent twice, and with no redirect the token goes nowhere else.
		Transport:     &http.Transport{DisableKeepAlives: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	response, err := client.Do(request)
	if err != nil {
		return 0, nil, poll.WithoutURL(err)
	}
	defer response.Body.Close()
	reply, err = io.ReadAll(io.LimitReader(response.Body, maxAckBytes))
	return response.StatusCode, reply, err
}

func (d *driver) callbackURL(ticket *ledger.Ticket) string {
	if address := d.engine.options.CallbackAddress(); address != "" {
		return address + "/v1/callbacks/" + ticket.ID
	}
	return ""
}

// jobID returns the string or number that an acknowledgement names its job by, if any.
func jobID(reply []byte) (id string) {
	var ack struct {
		JobID json.RawMessage `json:"job_id"`
	}
	clean, err := text.JSON(reply)
	if err != nil || json.Unmarshal(clean, &ack) != nil || len(ack.JobID) > maxJobID {
		return ""
	}
	var number json.Number
	if json.Unmarshal(ack.JobID, &id) != nil && json.Unmarshal(ack.JobID, &number) == nil {
		return number.String()
	}
	return id
}

// adoptDispatch goes by the callback's record, which is written just before the POST.
func (d *driver) adoptDispatch(i int, ticket ledger.Ticket) error {
	recorded, err := d.exists(d.run.Callback(ticket.ID).Exists)
	switch {
	case err != nil:
		return err
	case recorded:
		return d.dispatched(i, unconfirmed())
	}
	d.inform(i, schedule.Outcome{State: ledger.Pending})
	return nil
}
