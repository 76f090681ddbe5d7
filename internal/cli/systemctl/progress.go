package systemctl

import (
	"context"
	"strconv"
	"strings"
)

// Progress is how far systemd has got with starting the service.
type Progress struct {
	// state and step are its ActiveState and SubState.
	state, step string
	// result is how the last try ended.
	result   string
	restarts uint64
	// These are times on the monotonic clock, or 0 for never. Each try resets spawned.
	spawned, ready uint64
	// skipped is true if a condition of the unit kept the last try from happening.
	skipped bool
}

// Progress asks the manager about the service.
func (m Manager) Progress(ctx context.Context) (Progress, error) {
	shown, err := m.Run(ctx, "show", Service, "--property=ActiveState,SubState,Result,NRestarts,"+
		"ExecMainStartTimestampMonotonic,ActiveEnterTimestampMonotonic,ConditionResult,ConditionTimestampMonotonic")
	text, number := map[string]string{}, map[string]uint64{}
	for line := range strings.SplitSeq(shown, "\n") {
		name, value, _ := strings.Cut(line, "=")
		text[name] = value
		number[name], _ = strconv.ParseUint(value, 10, 64) // not all are numbers
	}
	return Progress{
		state: text["ActiveState"], step: text["SubState"], result: text["Result"], restarts: number["NRestarts"],
		spawned: number["ExecMainStartTimestampMonotonic"], ready: number["ActiveEnterTimestampMonotonic"],
		skipped: text["ConditionResult"] == "no" && number["ConditionTimestampMonotonic"] != 0,
	}, err
}

// FailureSince says how a start has failed, going by this look and an earlier
// one, or returns "". A slow start has not failed, nor has a daemon that was ready before it died.
func (p Progress) FailureSince(earlier Progress) string {
	betweenTries := p.state == "failed" || strings.HasPrefix(p.step, "auto-restart")
	wasReady := p.spawned != 0 && p.spawned <= p.ready
	switch {
	case betweenTries && !wasReady:
		return p.result
	case p.state == "inactive" && p.skipped:
		return "a condition is not met"
	// A try that takes long to fail leaves only a moment in which to see the first case.
	case strings.HasPrefix(earlier.step, "start") && p.restarts > earlier.restarts && p.ready == earlier.ready:
		return "it ended before it was ready"
	}
	return ""
}
