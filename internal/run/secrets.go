package run

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"sync"

	"github.com/holdfast/holdfast/internal/base/mask"
	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/store"
)

// All that a sensitive step gives or prints is masked whole. What a task marked sensitive gives is
// also masked by its text in the other steps, which it may have reached through a file.

// The bounds on those texts keep a result such as "ok" from blotting the whole run, and a
// large one from making it slow to show.
const (
	minSecret      = 4
	maxSecretBytes = 16 << 10
	maxSecretParts = 256
)

// maskedJSON stands for a result that is not shown.
const maskedJSON = `"` + mask.Mark + `"`

// secretsIn returns the texts of a result: its stdout, and each string and number in its JSON.
func secretsIn(output *ledger.Output) (secrets []string) {
	if output == nil {
		return nil
	}
	var keep func(value any)
	keep = func(value any) {
		switch value := value.(type) {
		case string:
			if len(strings.TrimSpace(value)) >= minSecret && len(value) <= maxSecretBytes {
				secrets = append(secrets, value)
			}
		case json.Number:
			keep(value.String())
		case []any:
			for _, item := range value {
				keep(item)
			}
		case map[string]any:
			for _, item := range value {
				keep(item)
			}
		}
	}
	keep(output.Stdout)
	for _, data := range [][]byte{[]byte(output.Stdout), output.Result} {
		decoder := json.NewDecoder(bytes.NewReader(data))
		decoder.UseNumber()
		var value any
		if decoder.Decode(&value) == nil {
			keep(value)
		}
	}
	slices.SortFunc(secrets, func(a, b string) int { return cmp.Or(len(b)-len(a), strings.Compare(a, b)) })
	return slices.Compact(secrets[:min(len(secrets), maxSecretParts)])
}

// secretsOf returns the texts that are masked in a run that has come as far as history.
func secretsOf(snapshot ledger.Snapshot, history *ledger.History) []string {
	secrets := slices.Clone(snapshot.Secrets)
	for _, label := range snapshot.Outline {
		if label.GivesSecret {
			secrets = append(secrets, secretsIn(history.Step(label.Name).Output)...)
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(secrets)))
}

// childSources is the frozen flow of a task's child.
func (d *driver) childSources(step *flow.Step) flow.Sources {
	sources := d.snapshot.Sources.Child(step.Child)
	sources.Sensitive = step.SensitiveChild
	return sources
}

// newMask hides what is secret in a run so far.
func newMask(run ledger.Run, snapshot ledger.Snapshot, history *ledger.History) mask.Mask {
	secrets := mask.New(secretsOf(snapshot, history))
	var open []string
	for _, label := range snapshot.Outline {
		if progress := history.Step(label.Name); progress.Callback != nil && !progress.Callback.Child && !progress.State.Ended() {
			open = append(open, progress.Callback.ID)
		}
	}
	if len(open) == 0 {
		return secrets
	}
	// The tokens of an earlier release have no badge, and are known only by their hashes.
	hashes := sync.OnceValues(func() (map[string]bool, error) { return tokenHashes(run, open) })
	return secrets.WithPlainTokens(func(word string) bool {
		known, err := hashes()
		hash := sha256.Sum256([]byte(word))
		return err != nil || known[string(hash[:])]
	})
}

func tokenHashes(run ledger.Run, callbacks []string) (map[string]bool, error) {
	hashes := map[string]bool{}
	for _, id := range callbacks {
		callback, err := run.Callback(id).Get()
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return nil, err
		}
		hashes[string(callback.TokenSHA256)] = true
	}
	return hashes, nil
}

// learn keeps the mask up with a step that has moved since the viewer was made.
func (v *viewer) learn(label ledger.Label, progress ledger.Progress) {
	if label.GivesSecret {
		v.mask = v.mask.With(secretsIn(progress.Output))
	}
}

// concealed is a sensitive step without its values. It still says how the step fared.
func concealed(step Step) Step {
	step.Stdout, step.JobID = concealText(step.Stdout), concealText(step.JobID)
	if step.Result != nil {
		step.Result = json.RawMessage(maskedJSON)
	}
	step.Notes = slices.Clone(step.Notes)
	for i := range step.Notes {
		step.Notes[i].Result = json.RawMessage(maskedJSON)
	}
	if step.Kind != flow.KindTask && step.State == ledger.Running {
		step.Detail = concealText(step.Detail) // It tells what a wait or gate has seen.
	}
	if step.Error == nil {
		return step
	}
	if len(step.Error.Output) > 0 {
		step.Error.Output = []string{mask.Mark}
	}
	if mayQuoteValues(step) {
		step.Error.Message = "the details are masked, since the step is sensitive or uses the value of one that is"
	}
	return step
}

// mayQuoteValues is false of the failures whose messages hold only holdfast's own words.
func mayQuoteValues(step Step) bool {
	plain := []ledger.FailureKind{ledger.Exited, ledger.TimedOut, ledger.OutcomeUnknown, ledger.Occupied, ledger.Retained, ledger.Expired, ledger.FlowFailed}
	return step.Kind != flow.KindTask || !slices.Contains(plain, step.Error.Kind)
}

func concealText(text string) string {
	if text == "" {
		return ""
	}
	return mask.Mark
}

// shownText is what a step has printed, as it may be shown.
func (v *viewer) shownText(label ledger.Label, text string) string {
	if label.Sensitive && text != "" {
		return mask.Mark + "\n"
	}
	return v.mask.Text(text)
}
