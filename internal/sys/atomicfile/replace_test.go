package atomicfile

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
)

func TestEachWriteLeavesOnlyTheNewText(t *testing.T) {
	for name, write := range map[string]func(string, []byte) error{"volatile": WriteVolatile, "small": WriteSmall} {
		path := filepath.Join(t.TempDir(), "new", "file")
		for _, size := range []int{100, 10, sector - 1, 3, sector, 3 * sector, 5} {
			text := strings.Repeat("x", size)
			check.NoError(t, write(path, []byte(text+"\n")))
			stored, err := os.ReadFile(path)
			check.NoError(t, err)
			check.Same(t, name+": the text", strings.TrimRight(string(stored), " \n"), text)
			files, err := os.ReadDir(filepath.Dir(path))
			check.NoError(t, err)
			check.Same(t, name+": the number of files", len(files), 1)
		}
	}
}
