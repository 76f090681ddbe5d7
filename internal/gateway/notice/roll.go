package notice

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/holdfast/holdfast/internal/state/bootdir"
	"github.com/holdfast/holdfast/internal/sys/atomicfile"
	"github.com/holdfast/holdfast/internal/sys/proc"
)

// roll is the file that lists the gateways. It exists only while there are any.
type roll struct{ path string }

const rollVersion = 1

type rollFile struct {
	Version int `json:"version"`
	// Boot is there because an identity means nothing in another.
	Boot     string          `json:"boot"`
	Gateways []proc.Identity `json:"gateways"`
}

// read stands in one gateway that cannot be seen for a list that cannot be read.
func (r roll) read() ([]proc.Identity, error) {
	text, err := os.ReadFile(r.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	var file rollFile
	if err == nil {
		err = json.Unmarshal(text, &file)
	}
	if err == nil && file.Version != rollVersion {
		err = fmt.Errorf("it has the unknown version %d", file.Version)
	}
	here, hereErr := bootdir.Here()
	if err := errors.Join(err, hereErr); err != nil {
		return []proc.Identity{{}}, fmt.Errorf("cannot read %s, so for a moment stops wait for a gateway that there may be: %w", r.path, err)
	}
	if file.Boot != here.Boot {
		return nil, nil
	}
	return file.Gateways, nil
}

func (r roll) write(gateways []proc.Identity) error {
	if len(gateways) == 0 {
		return atomicfile.Remove(r.path)
	}
	here, err := bootdir.Here()
	if err == nil {
		text, _ := json.Marshal(rollFile{rollVersion, here.Boot, gateways}) // It has only numbers and a string.
		err = atomicfile.Write(r.path, append(text, '\n'))
	}
	if err != nil {
		return fmt.Errorf("cannot list the gateways, so a stop just after a crash of the daemon may cut their requests: %w", err)
	}
	return nil
}
