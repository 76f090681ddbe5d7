package cli

import (
	"bytes"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

func (a *app) fmtCommand() *cobra.Command {
	var check bool
	command := &cobra.Command{
		Use:   "fmt PATH",
		Short: "Format service or flow files in place",
		Long: `Rewrite the file at PATH, or the *.hcl files in that folder, in HCL's usual
layout as UTF-8 with LF line ends, and list those that changed. A file is
replaced in one step, and keeps its mode and owner. A PATH of - reads one file
from stdin, and prints it formatted.

If any file has a syntax error, none is changed and the exit code is 2.`,
		Example: `  holdfast fmt /etc/holdfast
  holdfast fmt --check deploy/
  holdfast fmt - <deploy.hcl`,
		Args: cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error { return a.formatFiles(args[0], check) },
	}
	command.Flags().BoolVar(&check, "check", false, "change nothing; list the files that would change, and exit 2 if there are any")
	return command
}

func (a *app) formatFiles(path string, check bool) error {
	sources, _, err := a.readFiles(path)
	if err != nil {
		return a.badFiles(err)
	}
	formatted, err := hclfile.Format(sources)
	if err != nil {
		return a.badFiles(err)
	}
	if path == stdinPath && !check {
		return a.printFormatted(sources[0], formatted[0])
	}
	changed := []string{}
	for i, source := range sources {
		if bytes.Equal(formatted[i], source.Content) {
			continue
		}
		if !check {
			if err := hclfile.Replace(source.Name, formatted[i]); err != nil {
				return err
			}
		}
		if changed = append(changed, source.Name); !a.json {
			fmt.Fprintln(a.stdout, shell.Printable(source.Name))
		}
	}
	if a.json {
		if err := printJSON(a, map[string][]string{"changed": changed}); err != nil {
			return err
		}
	}
	if check && len(changed) > 0 {
		a.warnf("%s would change: run `holdfast fmt %s`", counted(len(changed), "file"), shell.Quote(path))
		return exitUsage
	}
	return nil
}

func (a *app) printFormatted(source hclfile.Source, formatted []byte) error {
	if !a.json {
		_, err := a.stdout.Write(formatted)
		return err
	}
	result := struct {
		Changed []string `json:"changed"`
		Text    string   `json:"text"`
	}{[]string{}, string(formatted)}
	if !bytes.Equal(formatted, source.Content) {
		result.Changed = append(result.Changed, source.Name)
	}
	return printJSON(a, result)
}
