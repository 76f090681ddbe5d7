package flow

import (
	"fmt"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

// Sources is a flow frozen: with the variables, all that Compile needs. It
// survives a trip through JSON.
type Sources struct {
	// Dir is the absolute path of the flow's folder.
	Dir   string           `json:"dir"`
	Files []hclfile.Source `json:"files"`
}

// Read freezes the flow at path: a file, or a folder of *.hcl files.
func Read(path string) (Sources, error) {
	files, dir, err := hclfile.Read(path)
	if err == nil && len(files) == 0 {
		err = fmt.Errorf("cannot read a flow from %s: the folder has no *.hcl files", path)
	}
	return Sources{Dir: dir, Files: files}, err
}
