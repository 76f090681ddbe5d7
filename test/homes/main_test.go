package homes_test

import (
	"testing"

	"github.com/holdfast/holdfast/internal/dev/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }
