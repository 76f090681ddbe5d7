package daemon

import (
	"slices"
	"testing"

	"github.com/holdfast/holdfast/internal/lang/keys"
	"github.com/holdfast/holdfast/internal/run/store"
)

func TestAServiceFileCanChooseEachRegisteredStore(t *testing.T) {
	choices, registered := slices.Sorted(slices.Values(keys.Flows.Key("store").Values)), store.NewRegistry().Names()
	if !slices.Equal(choices, registered) {
		t.Errorf("the key store takes %q, and the registry has %q", choices, registered)
	}
}
