package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// The pages are written as roff directly. cobra/doc would take the help for
// Markdown, which it is not, and show each flag's default where its value goes.

func writeManPages(root *cobra.Command, dir, version string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	for _, command := range visible(root) {
		if err := os.WriteFile(filepath.Join(dir, manName(command)+".1"), []byte(manPage(command, version)), 0o644); err != nil {
			return err
		}
	}
	return nil
}

func manName(command *cobra.Command) string {
	return strings.ReplaceAll(command.CommandPath(), " ", "-")
}

func manPage(command *cobra.Command, version string) string {
	var page strings.Builder
	name := manName(command)
	// No date, so that a build can be reproduced; no hyphenation, which would split flags.
	fmt.Fprintf(&page, ".TH %s 1 \"\" \"holdfast %s\" \"holdfast manual\"\n.nh\n.ad l\n", strings.ToUpper(name), roff(version))
	fmt.Fprintf(&page, ".SH NAME\n%s \\- %s\n", name, roff(command.Short))
	_, operands, _ := strings.Cut(command.Use, " ")
	if command.HasAvailableSubCommands() {
		operands = "COMMAND"
	}
	fmt.Fprintf(&page, ".SH SYNOPSIS\n.B %s\n%s\n.SH DESCRIPTION\n", command.CommandPath(), roff(strings.TrimSpace("[FLAG...] "+operands)))
	for i, paragraph := range strings.Split(command.Long, "\n\n") {
		if i > 0 {
			page.WriteString(".PP\n")
		}
		if strings.HasPrefix(paragraph, "  ") {
			fmt.Fprintf(&page, ".EX\n%s\n.EE\n", roff(paragraph))
		} else {
			fmt.Fprintln(&page, roff(paragraph))
		}
	}
	if command.HasAvailableSubCommands() {
		page.WriteString(".SH COMMANDS\n")
		for _, below := range visible(command)[1:] {
			fmt.Fprintf(&page, ".TP\n.BR %s (1)\n%s\n", roff(manName(below)), roff(below.Short))
		}
	}
	page.WriteString(".SH OPTIONS\n")
	for _, flags := range []*pflag.FlagSet{command.LocalFlags(), command.InheritedFlags()} {
		flags.VisitAll(func(flag *pflag.Flag) {
			if !flag.Hidden {
				name, meaning := describeFlag(flag)
				fmt.Fprintf(&page, ".TP\n.B %s\n%s\n", roff(name), roff(meaning))
			}
		})
	}
	fmt.Fprintf(&page, ".SH EXAMPLES\n.EX\n%s\n.EE\n", roff(unindent(command.Example)))
	if command.HasParent() {
		fmt.Fprintf(&page, ".SH SEE ALSO\n.BR %s (1)\n", roff(manName(command.Parent())))
	}
	return page.String()
}

// roff escapes text, keeping the ASCII characters that a shell needs when it is pasted.
func roff(text string) string {
	text = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, `"`, `\(dq`, "`", `\(ga`, "~", `\(ti`, "^", `\(ha`).Replace(text)
	return strings.ReplaceAll("\n"+text, "\n.", "\n\\&.")[1:]
}
