package run

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"encoding/json"
	"errors"

	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/store"
	"github.com/holdfast/holdfast/ipc"
)

const handleSecretBytes = 16

// Glimpse is all that a handle gives.
type Glimpse struct {
	State   ledger.RunState            `json:"state"`
	Outputs map[string]json.RawMessage `json:"outputs"`
}

// newHandle is a secret and the run's ID, which that hides. So a handle leads
// to its run with no index to write or to purge.
func newHandle(run string) string {
	secret := make([]byte, handleSecretBytes)
	_, _ = rand.Read(secret) // it never fails
	return hex.EncodeToString(append(secret, veil(secret, []byte(run))...))
}

// veil is its own inverse.
func veil(secret, text []byte) []byte {
	pad := sha256.Sum256(secret)
	return pad[:subtle.XORBytes(pad[:], pad[:], text)]
}

// Glimpse answers whoever has a run's handle. Its errors tell a stranger nothing.
func (e *Engine) Glimpse(handle string) (Glimpse, error) {
	unknown := refuse.With(ipc.KindNotFound, "no run has this handle: it is wrong, or its run has been purged")
	raw, err := hex.DecodeString(handle)
	if err != nil || len(raw) <= handleSecretBytes {
		return Glimpse{}, unknown
	}
	id := string(veil(raw[:handleSecretBytes], raw[handleSecretBytes:]))
	if !isRunID(id) {
		return Glimpse{}, unknown
	}
	header, err := e.ledger.Run(id).Header().Get()
	if errors.Is(err, store.ErrNotFound) || err == nil && subtle.ConstantTimeCompare([]byte(header.Handle), []byte(handle)) != 1 {
		return Glimpse{}, unknown
	}
	var v *viewer
	if err == nil {
		v, err = e.view(id)
	}
	if err != nil {
		e.options.Log.Error().Err(err).Str("run", id).Msg("cannot answer for a handle")
		return Glimpse{}, refuse.With(ipc.KindUnavailable, "cannot read the run: try again")
	}
	return Glimpse{v.standing.State, v.shownOutputs()}, nil
}
