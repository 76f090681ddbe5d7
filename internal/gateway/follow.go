package gateway

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/holdfast/holdfast/internal/gateway/wake"
)

// traveller is a request or a connection on its way to the process of an ID.
type traveller interface {
	// tryHere waits for the process on this host for no longer than limit.
	tryHere(ctx context.Context, t target, limit time.Duration) error
	// tryPeer goes through another host's gateway. Only after a *setback may there be another try.
	tryPeer(ctx context.Context, gateway string) error
}

// setback is a failure at another host's gateway, of which no process can have seen anything.
type setback struct {
	kind  setbackKind
	cause error
}

func (s *setback) Error() string { return s.cause.Error() }
func (s *setback) Unwrap() error { return s.cause }

type setbackKind int

const (
	// unreached is a gateway that did not take the request, as while it restarts or its host is off.
	unreached setbackKind = iota
	// moved is one that says that the ID is not for its host.
	moved
	// handedBack is one that is stopping, and has given up a wait that the next can resume.
	handedBack
	// unable is one at which another try would be in vain.
	unable
)

var errDisagreement = fmt.Errorf("%w: the gateway of the host that holds it says that another does: check gateway in each fleet block", wake.Elsewhere)

// setbackOf reads an answer that markFor has marked.
func setbackOf(gateway string, answer http.Header) *setback {
	switch reason := knownReason(answer.Get(reasonHeader)); {
	case answer.Get(hopHeader) == hopStopping:
		return &setback{handedBack, fmt.Errorf("%w: the gateway at %s is stopping", wake.Unavailable, gateway)}
	case reason == wake.Unavailable:
		return &setback{unable, fmt.Errorf("at %s: %w", gateway, reason)}
	case reason == wake.Cordoned:
		return &setback{moved, fmt.Errorf("at %s: %w", gateway, reason)}
	}
	return &setback{moved, errDisagreement}
}

// markFor returns the value of hopHeader with which to refuse another gateway, or "" if that is to try no more.
func markFor(err error) string {
	switch _, away := errors.AsType[*wake.Away](err); {
	case errors.Is(err, errStopping):
		return hopStopping
	case away, errors.Is(err, wake.Unavailable), errors.Is(err, wake.Cordoned):
		return hopRefused
	}
	return ""
}

// isRoutine is true of a refusal after which another gateway looks again, perhaps many
// times. That one logs how it all ends, and these would crowd everything else out of the log.
func isRoutine(err error) bool { return markFor(err) != "" && !errors.Is(err, wake.Unavailable) }

// disowns is true of the refusals that a host may give for an ID that is not there.
func disowns(reason wake.Reason) bool {
	switch reason {
	case wake.NoRoute, wake.InvalidInstance, wake.UnknownID, wake.RateLimited, wake.AtCapacity, wake.Cordoned, wake.Retained, wake.Disabled, wake.Elsewhere:
		return true
	default:
		return false
	}
}

const (
	// secondOpinion is how long the daemon has to say where an ID is, if there is a
	// remembered host to fall back on. Without etcd it would take many seconds to say nothing.
	secondOpinion = moment / 2
	// longWait is the time after which a try has been waiting for something, such as a move.
	longWait = time.Second
)

// journey takes a traveller to its ID's process, here or one hop away, and follows an ID that moves meanwhile.
type journey struct {
	*peers
	traveller traveller
	target    target
	deadline  time.Time
	// patience bounds a run of setbacks, which backoff times.
	patience time.Duration
	backoff  wake.Backoff
	// last is the latest setback, and lastAt its gateway.
	last   *setback
	lastAt string
}

func (p *peers) follow(ctx context.Context, who traveller, t target, timeout time.Duration) error {
	j := journey{peers: p, traveller: who, target: t, deadline: time.Now().Add(timeout), patience: p.patience}
	for {
		gateway, asked, err := j.locate(ctx)
		if gateway == "" {
			return err
		}
		if j.last != nil && j.last.kind == unable && j.lastAt == gateway {
			return j.last
		}
		began := time.Now()
		err = who.tryPeer(ctx, gateway)
		again, passing := errors.AsType[*setback](err)
		if ctx.Err() != nil {
			return err
		}
		p.known.noteTry(gateway, err == nil || passing && again.kind != unreached || !passing && !errors.Is(err, wake.NoAnswer))
		if err != nil && disowns(wake.ReasonOf(err)) {
			p.known.forget(t.id, gateway)
		}
		if !passing {
			return err
		}
		j.note(again, gateway, asked, time.Since(began))
		if asked && j.isSpent() || !j.backoff.Wait(ctx) || time.Now().After(j.deadline) {
			return again
		}
	}
}

func (j *journey) isSpent() bool { return j.backoff.Spent() > j.patience }

// locate returns the gateway to try, and whether the daemon has just named it. With
// none the journey is over, and unless there is an error it has ended on this host.
func (j *journey) locate(ctx context.Context) (gateway string, asked bool, err error) {
	remembered, failing := j.known.recall(j.target.id)
	if remembered != "" && !failing && j.last == nil {
		return remembered, false, nil
	}
	began := time.Now()
	limit := j.deadline.Sub(began)
	mayFallBack := remembered != "" && !j.isSpent()
	if mayFallBack {
		limit = min(limit, secondOpinion)
	}
	err = j.traveller.tryHere(ctx, j.target, limit)
	if err == nil {
		if remembered != "" {
			j.known.forget(j.target.id, remembered)
		}
		return "", true, nil
	}
	if away, elsewhere := errors.AsType[*wake.Away](err); elsewhere && away.Gateway != "" {
		j.known.remember(j.target.id, away.Gateway)
		if time.Since(began) > longWait {
			j.backoff = wake.Backoff{}
		}
		return away.Gateway, true, nil
	}

	reason := wake.ReasonOf(err)
	cannotTell := reason == wake.Unavailable || reason == wake.SlowStart || reason == wake.Overloaded
	switch {
	case ctx.Err() != nil, reason == wake.Waking:
	case cannotTell && mayFallBack:
		return remembered, false, nil
	case reason == wake.SlowStart && j.last != nil && limit < longWait:
		err = j.last // which is what has used up the time
	case cannotTell:
	default:
		j.known.forget(j.target.id, remembered)
		// The process may only have needed the rest of the time, or another host may have room.
		if reason == wake.Unreachable && mayFallBack || j.target.onlyHere && (reason == wake.Cordoned || reason == wake.AtCapacity) {
			j.target.onlyHere = false
			return j.locate(ctx)
		}
	}
	return "", true, err
}

// note takes in a setback at a gateway, after a try that took so long.
func (j *journey) note(s *setback, gateway string, asked bool, took time.Duration) {
	j.last, j.lastAt = s, gateway
	switch {
	case s.kind == handedBack:
		j.patience = time.Until(j.deadline) + j.backoff.Spent() // A wake or a move is under way.
	case s.kind == moved && took > longWait:
		j.backoff = wake.Backoff{}
	}
	// The daemon may only have suggested that host, so every other question is for this one alone.
	// Hosts whose ideas of each other's room are out of date first get some time to agree.
	j.target.onlyHere = asked && !j.target.onlyHere && (s.kind != moved || j.backoff.Spent() > j.patience/2)
}
