package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// visible lists a command and all below it that the help shows, parents first.
func visible(command *cobra.Command) []*cobra.Command {
	commands := []*cobra.Command{command}
	for _, below := range command.Commands() {
		if below.IsAvailableCommand() {
			commands = append(commands, visible(below)...)
		}
	}
	return commands
}

// reference is every command on one page, so that one search finds a flag.
func reference(root *cobra.Command) string {
	var page strings.Builder
	page.WriteString("# Commands\n\n<!-- Generated from the binary's help by `make docs`. -->\n\n")
	describe(&page, root, "Flag of every command")
	commands := visible(root)[1:]
	for _, group := range root.Groups() {
		fmt.Fprintf(&page, "\n| %s | |\n|---|---|\n", strings.TrimSuffix(group.Title, ":"))
		for _, command := range commands {
			if command.GroupID == group.ID || command.Parent().GroupID == group.ID {
				path := command.CommandPath()
				fmt.Fprintf(&page, "| [`%s`](#%s) | %s |\n", strings.TrimPrefix(path, "holdfast "), strings.ReplaceAll(path, " ", "-"), command.Short)
			}
		}
	}
	for _, command := range commands {
		fmt.Fprintf(&page, "\n## %s\n\n", command.CommandPath())
		if !command.HasAvailableSubCommands() {
			fmt.Fprintf(&page, "`%s %s`\n\n", command.Parent().CommandPath(), command.Use)
		}
		describe(&page, command, "Flag")
	}
	return page.String()
}

func describe(page *strings.Builder, command *cobra.Command, flagHeading string) {
	fmt.Fprintf(page, "%s\n\n```sh\n%s\n```\n", markdown(command.Long), unindent(command.Example))
	if !command.HasAvailableLocalFlags() {
		return
	}
	fmt.Fprintf(page, "\n| %s | Meaning |\n|---|---|\n", flagHeading)
	command.LocalFlags().VisitAll(func(flag *pflag.Flag) {
		if !flag.Hidden {
			name, meaning := describeFlag(flag)
			fmt.Fprintf(page, "| `%s` | %s |\n", name, markdown(meaning))
		}
	})
}

func describeFlag(flag *pflag.Flag) (name, meaning string) {
	placeholder, meaning := pflag.UnquoteUsage(flag)
	name = strings.TrimSpace("--" + flag.Name + " " + strings.ToUpper(placeholder))
	if flag.Shorthand != "" {
		name = "-" + flag.Shorthand + ", " + name
	}
	switch flag.DefValue {
	case "", "0", "false", "[]":
		return name, meaning
	}
	return name, fmt.Sprintf("%s (default %s)", meaning, flag.DefValue)
}

// markdown escapes help, which is plain text but for its indented blocks.
func markdown(text string) string {
	escape := strings.NewReplacer(`\`, `\\`, "*", `\*`, "<", `\<`, "|", `\|`, "$", `\$`)
	paragraphs := strings.Split(text, "\n\n")
	for i, paragraph := range paragraphs {
		if strings.HasPrefix(paragraph, "  ") {
			paragraphs[i] = "```\n" + unindent(paragraph) + "\n```"
			continue
		}
		// A line that happens to begin with one of these is not a list or a quotation.
		paragraphs[i] = strings.NewReplacer("\n+ ", "\n\\+ ", "\n- ", "\n\\- ", "\n>", "\n\\>").Replace(escape.Replace(paragraph))
	}
	return strings.Join(paragraphs, "\n\n")
}

func unindent(block string) string {
	return strings.ReplaceAll(strings.TrimPrefix(block, "  "), "\n  ", "\n")
}
