package daemon

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/holdfast/holdfast/internal/base/httpjson"
	"github.com/holdfast/holdfast/internal/base/mask"
	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/output"
)

// ServiceLogs is a request for the output of all the IDs of a service. It reads
// the files, so the command serves it with no daemon just as the API does.
type ServiceLogs struct {
	Dir     places.Dir
	Service string
	// Lines is how many last lines of each ID to begin with, or output.AllLines.
	Lines                 int
	Since                 time.Time
	Follow, Stamped, JSON bool
}

// Outputs returns the path of the output of each recorded ID of a service.
func Outputs(dir places.Dir, service string) (map[string]string, error) {
	store, err := record.Open(dir)
	if err != nil {
		return nil, err
	}
	ids, err := store.IDs()
	paths := map[string]string{}
	for _, id := range ids {
		if serviceOf(id) == service {
			paths[id] = dir.Output(id)
		}
	}
	return paths, err
}

// Copy writes each line with its ID.
func (l ServiceLogs) Copy(ctx context.Context, w io.Writer) error {
	out := bufio.NewWriterSize(w, 64<<10)
	return output.Merge{
		List:  func() (map[string]string, error) { return Outputs(l.Dir, l.Service) },
		Lines: l.Lines, Since: l.Since, Follow: l.Follow,
		Each:  func(line output.Line) error { return l.write(out, line) },
		Flush: out.Flush,
	}.Run(ctx)
}

func (l ServiceLogs) write(w io.Writer, line output.Line) error {
	if strings.HasPrefix(line.Name, "flow/") {
		line.Text = mask.Mask{}.Text(line.Text) // A task may print its callback's token.
	}
	var stamp string
	if l.Stamped {
		stamp = line.Time.Format(output.StampLayout)
	}
	if l.JSON {
		return httpjson.Encode(w, outputLine{line.Name, line.Text, stamp, line.Partial})
	}
	if l.Stamped {
		stamp += " "
	}
	// Neither an ID nor its output may pass for another's, by its spelling or by moving the cursor.
	mark := line.Name
	if strings.ContainsAny(mark, "|'") {
		mark = shell.Quote(mark)
	}
	_, err := fmt.Fprintf(w, "%s%s | %s\n", stamp, shell.Printable(mark), shell.Printable(strings.TrimSuffix(line.Text, "\r")))
	return err
}

// outputLine is one line of a service's output, as JSON.
type outputLine struct {
	ID      string `json:"id"`
	Line    string `json:"line"`
	Time    string `json:"time,omitempty"`
	Partial bool   `json:"partial,omitempty"`
}
